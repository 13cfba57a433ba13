"""Raw captures of TI's radar boards, and the setup files that describe them."""
