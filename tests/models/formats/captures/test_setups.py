"""One setup in each of TI's dialects, the modes that are refused by name, and files that are broken."""

import json

import numpy as np
import pytest
from capture_scenes import assert_right, cfg, mixer_output, written

from mrblat.models import InputError, import_captures
from mrblat.models.formats.captures.description import read_description
from mrblat.models.formats.captures.setups import lua_syntax

pytestmark = pytest.mark.quick
USUAL = {
    "start": 77,
    "slope": 60,
    "samples": 128,
    "rate": 4000,
    "order": (1, 3),
    "loops": 2,
    "frames": 12,
    "period": 50,
}
USUAL |= {"receivers": 15, "swap": 0}


def as_cfg(start, slope, samples, rate, order, loops, frames, period, receivers, swap):
    chirps = "".join(f"chirpCfg {at} {at} 0 0 0 0 0 {2 ** (own - 1)}\n" for at, own in enumerate(order))
    return (
        f"channelCfg {receivers} 7 0\nadcCfg 2 1\nadcbufCfg -1 0 {swap} 1 1\n"
        f"profileCfg 0 {start} 60 5 40 0 0 {slope} 1 {samples} {rate} 0 0 30\n"
        f"{chirps}frameCfg 0 {len(order) - 1} {loops} {frames} {period} 1 0\n"
    )


def as_lua(start, slope, samples, rate, order, loops, frames, period, receivers, swap):
    return f"""--[[ ar1.FrameConfig(0, 0, 1, 1, 1, 0, 0, 1) ]]
local chirp, order = {{ slope = {2 * slope} / 2, ["rate"] = {rate} }}, {{ {", ".join(map(str, order))} }}
SAMPLES = 2 ^ 3 * {samples / 8}
local function on(is) if is then return 1 else return 0 end end
if ar1.Connect(4, 921600, 1000) ~= 0 then return end
status, fuse = ar1.ReadRegister(0xFFFFE214, 0, 31)
if fuse == 0 then partId = 1243 else partId = 1642 end
ar1.ChanNAdcConfig(1, 1, 1, {", ".join(str(receivers >> bit & 1) for bit in range(4))}, 2, 1, {swap})
if partId == 1443 then
    ar1.ProfileConfig(0, 76, 7, 7, 40, 0, 0, 0, 0, 0, 0, 10, 0, 64, 2000, 0, 0, 30)
elseif ar1.ProfileConfig(0, {start}, 60, 5, 40, 0, 0, 0, 0, 0, 0, -- no back-off, no phase shift
        chirp.slope, 0, SAMPLES, chirp.rate, 0, 0, 30) == 0 then
    WriteToLog("ar1.FrameConfig(1)", "green")
end
for index, own in ipairs(order) do
    ar1.ChirpConfig(index - 1, index - 1, 0, 0, 0, 0, 0, on(own == 1), on(own == 2), on(own == 3))
end
ar1.FrameConfig(0, #order - 1, {frames}, {loops}, {period}, 0, 0, 1)
while not done() do ar1.StartFrame() end
"""


def as_log(start, slope, samples, rate, order, loops, frames, period, receivers, swap):
    ghz, mhz_us = (40.233135e-9, 36.209822e-3) if start < 70 else (53.644180e-9, 48.279762e-3)  # the chip's steps
    entries = [
        "select_chip_version,AR1642",
        f"ChannelConfig,7,{receivers}",
        "AdcOutConfig,2,1",
        f"DataFmtConfig,{receivers},2,1,{swap},1",
        f"ProfileConfig,0,{start / ghz:.0f},6000,500,4000,0,0,{slope / mhz_us:.0f},0,{samples},{rate},0,0,30",
        *(f"ChirpConfig,{at},{at},0,0,0,0,0,{2 ** (own - 1)}" for at, own in enumerate(order)),
        f"FrameConfig,0,{len(order) - 1},{frames},{loops},{period * 200_000:.0f},0,{2 * samples}",
        "AdvancedFrameConfig,1,0,0,0,2,2",
        "SensorStart",
    ]
    return "".join(f"03-Feb-2024 10:00:00: API:{entry},0,\n" for entry in entries)


def as_json(start, slope, samples, rate, order, loops, frames, period, receivers, swap):
    profile = {"profileId": 0, "startFreqConst_GHz": start, "adcStartTimeConst_usec": 5.0, "txPhaseShifter": "0x0"}
    profile |= {"idleTimeConst_usec": 60.0, "rampEndTime_usec": 40.0}
    profile |= {"freqSlopeConst_MHz_usec": slope, "numAdcSamples": samples, "digOutSampleRate": rate}
    chirps = [
        {"chirpStartIdx": at, "chirpEndIdx": at, "profileId": 0, "txEnable": hex(2 ** (own - 1))}
        for at, own in enumerate(order)
    ]
    frame = {"chirpEndIdx": len(order) - 1, "chirpStartIdx": 0, "numLoops": loops, "numFrames": frames}
    radio = {
        "waveformType": "legacyFrameChirp",
        "rlChanCfg_t": {"rxChannelEn": hex(receivers)},
        "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": 2, "b2AdcOutFmt": 1}},
        "rlProfiles": [{"rlProfileCfg_t": profile}],
        "rlChirps": [{"rlChirpCfg_t": chirp} for chirp in chirps],
        "rlFrameCfg_t": frame | {"framePeriodicity_msec": period},
    }
    stream = {"rlDevDataFmtCfg_t": {"iqSwapSel": swap, "chInterleave": 1}}
    return json.dumps({"mmWaveDevices": [{"rfConfig": radio, "rawDataCaptureConfig": stream}]}, indent=1)


DIALECTS = {"a.cfg": as_cfg, "a.lua": as_lua, "a_LogFile.txt": as_log, "a.mmwave.json": as_json}
CFG, LUA, LOG, JSON = (write(**USUAL) for write in DIALECTS.values())


@pytest.fixture
def read(tmp_path):
    def described(name, content, board="xwr1843"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_description(tmp_path / name, board)

    return described


@pytest.mark.parametrize("name", DIALECTS)
def test_a_capture_imports_with_each_dialect(tmp_path, name):
    (tmp_path / "a_Raw_0.bin").write_bytes(written(mixer_output()))
    (tmp_path / name).write_text(DIALECTS[name](**USUAL))
    config = None if "Log" in name else tmp_path / name
    assert_right(import_captures(tmp_path / "a_Raw_0.bin", config, board="xwr1843"))
    kept = import_captures(tmp_path / "a_Raw_0.bin", config, board="xwr1843", chirps=True)
    np.testing.assert_allclose(kept.time[0] + kept.chirp_time, [0, 200e-6], atol=1e-12)
    np.testing.assert_allclose(kept.channel_time, [0] * 4 + [100e-6] * 4)
    np.testing.assert_allclose(kept.sample_time, 5e-6 + np.arange(128) / 4e6)


@pytest.mark.parametrize("name", DIALECTS)
def test_random_setups_are_read_back(read, name):
    random = np.random.default_rng(0)
    for _ in range(30):
        start, slope, period = random.choice([60.25, 77.5]), random.uniform(-60, 90), random.integers(10, 4000) / 4
        samples, rate, loops, frames, receivers, swap = random.integers(
            [32, 4e3, 1, 1, 1, 0], [300, 9e3, 256, 999, 16, 2]
        ).tolist()
        order = random.integers(1, 4, random.integers(1, 5)).tolist()
        text = DIALECTS[name](start, slope, samples, rate, order, loops, frames, period, receivers, swap)
        found = read(name, text, "xwr6843isk" if start < 70 else "xwr1843")
        assert found.start_frequency_hz == pytest.approx(start * 1e9, rel=1e-7)
        assert found.slope_hz_s == pytest.approx(slope * 1e12, abs=0.025e12 if "Log" in name else 1e3)
        assert (found.adc_start_time_s, found.frame_period_s) == pytest.approx((5e-6, period / 1e3))
        assert (found.samples, found.sample_rate_hz, found.loops, found.frames) == (samples, 1e3 * rate, loops, frames)
        assert (found.transmitter_order, found.iq_order) == (order, ("iq", "qi")[swap])
        assert sum(2 ** (own - 1) for own in found.receivers) == receivers


@pytest.mark.parametrize("name", DIALECTS)
def test_encodings_and_line_ends_change_nothing(read, name):
    text = DIALECTS[name](**USUAL)
    for encoding, line_end in (("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("utf-16-be", "\n"), ("cp1252", " \r\n")):
        assert read(name, text.replace("\n", line_end).encode(encoding)) == read(name, text)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.cfg", CFG, CFG.upper().replace(" ", "\t")),
        ("a.txt", CFG, CFG.replace("-1", "\u22121")),
        ("a.lua", LUA, LUA.replace("ar1.ProfileConfig", "AR1.profileconfig")),
        ("a.lua", LUA, LUA.replace("ar1.ChanN", "if ready() then ar1.ChanN").replace("if partId", "end if partId")),
        ("a.lua", LUA, "UNUSED = 29,982\nar1.DataPathConfig(1, 0, 0)\n" + LUA),
        ("a.lua", LUA, "shifts = {0, 0} ar1.SetPerChirpPhaseShifterConfig(0, 0, shifts[0], shifts[1])\n" + LUA),
        ("a.lua", LUA, LUA.replace(" ", "\xa0")),
        ("a.json", JSON, JSON.replace('"rxChannelEn"', '"cascading": "0", "rxChannelEn"')),
        ("a.txt", LOG, LOG.upper().replace(",", ";")),
        ("a.txt", LOG, LOG.replace("03-Feb-2024 10:00:00", "3 févr. 2024, 10.00")),
        ("a.txt", LOG, LOG + "API:ChirpConfig,0,0,0,0,0,0,0,2,0,\n"),  # after the capture
        ("a.txt", LOG, LOG.replace("API:SensorStart", "API:ChirpConfig,0,0,0,0,0,0,0,2,-3,\nAPI:SensorStart")),
        ("a.json", JSON, JSON.lower()),
    ],
    ids=range(13),
)
def test_other_spellings_and_commands_without_effect_change_nothing(read, name, old, new):
    assert old != new
    assert read(name, new) == read(name, old)


def test_a_file_that_names_its_chip_needs_no_board(tmp_path, read):
    lua = 'ar1.SelectChipVersion("XWR1843")\nar1.SelectChipVersion("AR1642")\n' + LUA.replace("partId == 1443", "false")
    assert read("a.lua", lua, None).board == "xwr1843"
    assert read("a.txt", "API:select_chip_version,XWR1843,0,\n" + LOG, None).board == "xwr1843"
    (tmp_path / "a.mmwave.json").write_text(JSON)
    setup = json.dumps({"configUsed": "C:\\data\\a.mmwave.json", "mmWaveDevice": "awr1843"})
    assert read("a.setup.json", setup, None).board == read("a.mmwave.json", JSON, None).board == "xwr1843"
    for name, text in (("a.lua", LUA), ("a.txt", LOG)):
        with pytest.raises(InputError, match="Give --board"):
            read(name, text, None)


def test_the_last_setup_that_a_log_started_counts(read):
    found = read("a.txt", as_log(**USUAL | {"samples": 64}) + LOG)
    assert (found.samples, "several setups" in found.assumed[-1]) == (128, True)


def test_a_log_that_names_its_chip_is_not_rescaled_to_a_wrong_board(read):
    with pytest.raises(InputError, match="start at 60 GHz"):
        read("a.txt", "API:select_chip_version,IWR6843,0,\n" + as_log(**USUAL | {"start": 60}), "xwr1843")


@pytest.mark.parametrize(
    ("name", "text", "assumed"),
    [
        ("a.lua", "dofile('more.lua')\n" + LUA, "files that the script loads, as on line 1"),
        ("a.lua", "ar1.EnableTestSource(1)\n" + LUA, "test signal"),
        ("a.txt", "API:EnableTestSource,1,1,0,\n" + LOG, "test signal"),
    ],
    ids=range(3),
)
def test_what_a_setup_leaves_in_doubt_is_said(read, name, text, assumed):
    assert assumed in read(name, text).assumed[-1]


def test_much_that_is_not_lua_is_refused_before_the_parser_has_recovered(read, monkeypatch):
    monkeypatch.setattr(lua_syntax, "MOST_SECONDS", 0.05)
    with pytest.raises(InputError, match="not valid Lua, or takes over"):
        read("a.lua", "a b ) end " * 5000)


def test_the_four_transmitter_forms_of_studios_commands(read):
    lua = """ar1.ChanNAdcConfig(1, 1, 1, 1, 0, 1, 1, 1, 2, 0, 0)
    ar1.ProfileConfig(0, 77, 9, 5, 40, 0, 0, 0, 0, 0, 0, 0, 0, 30, 0, 200, 8000, 0, 0, 30, 0, 0, 0)
    for i = 0, 1 do ar1.ChirpConfig(i, i, 0, 0, 0, 0, 0, 0, 0, i, 1 - i) end
    ar1.FrameConfig(0, 1, 8, 16, 40, 0, 1)"""
    found = read("a.lua", lua, "xwr2944")
    assert (found.slope_hz_s, found.samples, found.real_samples) == (30e12, 200, True)
    assert (found.transmitter_order, found.receivers, found.frames, found.loops) == ([4, 3], [2, 3, 4], 8, 16)


def before_frame(lua):
    return LUA.replace("ar1.FrameConfig(0, #", f"{lua}\nar1.FrameConfig(0, #").replace("12, 2, 50", "12, 2, PERIOD")


REFUSED = [
    ("a.cfg", "channelCfg 7 3 0\nchirpComnCfg 8 0 0 256 4 28 0\nframeCfg 2 0 200 64 250 0", "low-power device"),
    ("a.cfg", "dfeDataOutputMode 3\n" + CFG.replace("frameCfg", "advFrameCfg"), "advanced frames"),
    ("a.cfg", "dfeDataOutputMode 2\nchannelCfg 15 1 0", "continuous mode"),
    ("a.cfg", CFG.replace("15 7 0", "15 7 1 15 7 2"), "a cascade of"),
    ("a.json", JSON.replace('"rxChannelEn"', '"cascading": 1, "rxChannelEn"'), "cascade of several"),
    ("a.json", JSON.replace('"rlChirps"', '"rlDynPerChirpPhShftCfgs": [{}], "rlChirps"'), "codes the transmitters"),
    ("a.lua", LUA + "ar1.SetPerChirpPhaseShifterConfig(0, 0, 0, 32, 0)", "BPM or DDM"),
    ("a.lua", LUA + "ar1.SetPerChirpPhaseShifterConfig(0, 0, 0, shift, 0)", "depends on `shift`"),
    ("a.lua", "ar1.DataPathConfig(1, 1, 0)\n" * 2001, "2,000 settings"),
    ("a.lua", f"for i = 1, 500 do x = '{'a' * 500_000}' end", "limit of 100,000 steps"),
    ("a.cfg", CFG + "bpmCfg -1 1 0 1", "BPM"),
    ("a.cfg", CFG + "lvdsStreamCfg -1 1 4 0", "quality data"),
    ("a.cfg", CFG.replace("40 0 0", "40 0 1024"), "shifts the transmitters' phases"),
    ("a.cfg", CFG.replace("1 1 0 0 0 0 0 4", "1 1 1 0 0 0 0 4"), "several profiles"),
    ("a.cfg", cfg().replace("50 1 0", "50 1 0 0"), "eight arguments"),
    ("a.cfg", CFG.replace(" ", ";"), "commas or semicolons"),
    ("a.cfg", "%" * 2**20 + "\n", "limit of 1 MB"),
    ("a.lua", LUA.replace("ar1.ProfileConfig", "ar1.ProfileConfig_mult"), "cascade"),
    ("a.lua", LUA.replace("while", "ar1.AdvanceFrameConfig(2) while"), "advanced frames"),
    ("a.lua", LUA + "ar1.ChirpConfig(0, 0, 0, 0, 0, 0, 0, 0, 1, 0)", "holds several"),
    ("a.lua", before_frame("PERIOD = 33,3"), "comma inside a number"),
    ("a.lua", LUA.replace("(0, 77,", "(0, 77,5,"), "needs 18 or 23 numbers"),
    ("a.lua", LUA.replace("elseif", "ELSEIF"), "not valid Lua"),
    ("a.lua", before_frame("dofile('more.lua')"), "depends on `PERIOD`"),
    ("a.lua", before_frame("PERIOD = 50 if fuse > 1 then PERIOD = 40 end"), "depends on `PERIOD`"),
    ("a.lua", before_frame("PERIOD = 50 while more() do PERIOD = PERIOD + 1 end"), "depends on `PERIOD`"),
    ("a.lua", before_frame("for i = 1, 9 do PERIOD = i if fuse == i then break end end"), "depends on `PERIOD`"),
    ("a.lua", before_frame("PERIOD = 50 pcall(function() PERIOD = 9 end)"), "depends on `PERIOD`"),
    ("a.lua", before_frame("function f() if fuse then return 1 end return 2 end PERIOD = f()"), "`PERIOD`"),
    ("a.lua", before_frame("PERIOD = 50 table.remove(order)"), "depends on `table.remove`"),
    ("a.lua", before_frame("for i = 1, 9 do PERIOD = i if a then if b then break end end end"), "on `PERIOD`"),
    ("a.lua", LUA + "if fuse then ar1.ChirpConfig(1, 2, 0, 0, 0, 0, 0, 1, 0, 0) end", "depends on `fuse`"),
    ("a.lua", "function f() f() end f()", "levels of nesting"),
    ("a.lua", "x = " + "(" * 5000 + "1" + ")" * 5000, "levels of nesting"),
    ("a.lua", "for i = 1, 500 do for j = 1, 500 do for k = 1, 500 do end end end", "100,000 steps"),
    ("a.txt", LOG.replace("AdvancedFrameConfig,1", "AdvancedFrameConfig,2"), "advanced frames"),
    ("a.txt", LOG.replace(",128,4000,", ",128,4,000,"), "needs 15 whole numbers"),
    ("a.json", JSON.replace("legacyFrame", "advancedFrame"), "advanced frames"),
    ("a.json", json.dumps({"mmWaveDevices": json.loads(JSON)["mmWaveDevices"] * 4}), "cascade"),
    ("a.json", '{"DCA1000Config": {"lvdsMode": 2}}', "the capture card, not the radar"),
    ("a.json", JSON.replace("5.0", "5,0"), "not valid JSON"),
    ("a.json", JSON.replace('"numLoops"', '"numFrames": 3, "numLoops"'), "given twice"),
    ("a.json", JSON.replace("5.0", "NaN"), "not a finite number"),
    ("a.json", " ", "is empty"),
    ("a.json", "[" * 100_000, "nested over 32 deep"),
    ("a.xml", "<config/>", "XML is not supported"),
]


@pytest.mark.parametrize(("name", "text", "message"), REFUSED, ids=[message for *_, message in REFUSED])
def test_refusals_name_their_cause(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


def test_a_script_is_not_run(tmp_path, read):
    trace = tmp_path / "trace"
    assert read("a.lua", f"io.open('{trace.as_posix()}', 'w'):close()\n{LUA}") == read("a.lua", LUA)
    assert not trace.exists()


@pytest.mark.parametrize("name", DIALECTS)
def test_fuzzed_setups_are_read_or_give_a_clean_error(read, mutations, name):
    refused = 0
    for mutated in mutations(DIALECTS[name](**USUAL).encode(), 200):
        try:
            read(name, mutated)
        except InputError:
            refused += 1
    assert 20 < refused < 200
