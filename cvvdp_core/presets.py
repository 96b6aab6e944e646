"""The display presets of the ColorVideoVDP release, under its names."""

from cvvdp_core.colour import COLOUR_SPACES
from cvvdp_core.display import INCH, Display

DEFAULT_DISPLAY = "standard_4k"

# fmt: off
PRESETS = {display.name: display for display in (
    Display("standard_4k", 3840, 2160, peak=200, contrast=1000, ambient=250, diagonal=30, distance=0.7472),
    Display("standard_hdr_pq", 3840, 2160, peak=1500, contrast=1000000, ambient=10,
            diagonal=30, distance=0.7472, space=COLOUR_SPACES["BT.2020-PQ"]),
    Display("standard_hdr_hlg", 3840, 2160, peak=1500, contrast=1000000, ambient=10,
            diagonal=30, distance=0.7472, space=COLOUR_SPACES["BT.2020-HLG"]),
    Display("standard_hdr_linear", 3840, 2160, peak=1500, contrast=1000000, ambient=10,
            diagonal=30, distance=0.7472, space=COLOUR_SPACES["BT.709-linear"]),
    Display("standard_hdr_linear_dark", 3840, 2160, peak=1500, contrast=1000000,
            diagonal=30, distance=0.7472, space=COLOUR_SPACES["BT.709-linear"]),
    Display("standard_hdr_linear_zoom", 3840, 2160, peak=10000, contrast=1000000, ambient=10,
            diagonal=30, distance=0.25, space=COLOUR_SPACES["BT.709-linear"]),
    Display("standard_fhd", 1920, 1080, peak=200, contrast=1000, ambient=250, diagonal=24, distance=0.6),
    Display("standard_hmd", 1440, 1600, peak=100, contrast=100 / 0.1, fov=110.0, distance=3),
    Display("standard_phone", 2400, 1080, peak=500, contrast=500 / 0.05, ambient=250, diagonal=6, distance=0.4),
    Display("sdr_4k_30", 3840, 2160, peak=100, contrast=1000, ambient=250, diagonal=30, distance=0.6),
    Display("sdr_fhd_24", 1920, 1080, peak=100, contrast=1000, ambient=250, diagonal=24, distance=0.6),
    Display("htc_vive_pro", 1440, 1600, peak=133.3, contrast=133.3 / 0.1, fov=110.0, distance=3),
    Display("iphone_12_pro", 2532, 1170, peak=825, contrast=825 / 0.0004, ambient=250,
            diagonal=6.1, distance=20 * INCH),
    Display("iphone_14_pro", 2532, 1170, peak=1025, contrast=1025 / 0.0004, ambient=250,
            diagonal=6.1, distance=20 * INCH),
    Display("iphone_14_pro_vert", 1170, 2532, peak=1025, contrast=1025 / 0.0004, ambient=250,
            diagonal=6.1, distance=20 * INCH),
    Display("iphone_14_pro_hdr", 2532, 1170, peak=1590, contrast=1590 / 0.0004, ambient=10,
            diagonal=6.1, distance=20 * INCH, space=COLOUR_SPACES["BT.2020-HLG"]),
    Display("iphone_14_pro_hdr_vert", 1170, 2532, peak=1590, contrast=1590 / 0.0004, ambient=10,
            diagonal=6.1, distance=20 * INCH, space=COLOUR_SPACES["BT.2020-HLG"]),
    Display("ipad_pro_12_9", 2732, 2048, peak=600, contrast=600 / 0.37, ambient=250, diagonal=12.9, distance=20 * INCH),
    Display("macbook_pro_16", 3072, 1920, peak=500, contrast=500 / 0.37, ambient=250, diagonal=16, distance=25 * INCH),
    Display("lg_oled_2017_sdr", 3840, 2160, peak=272, contrast=272 / 0.014, ambient=100,
            diagonal=64.5, distance=101 * INCH),
    Display("lg_oled_2017_hdr", 3840, 2160, peak=754, contrast=754 / 0.038, ambient=100,
            diagonal=64.5, distance=101 * INCH),
    Display("eizo_CG3146", 4096, 2160, peak=300, contrast=3000, diagonal=31.063, distance=0.73406),
    Display("65inch_hdr_pq_4knit", 3840, 2160, peak=4000, contrast=1000000, ambient=5,
            diagonal=65, distance=1.98, space=COLOUR_SPACES["BT.2020-PQ"]),
    Display("65inch_hdr_pq_2Knit", 3840, 2160, peak=2000, contrast=1000000, ambient=5,
            diagonal=65, distance=1.98, space=COLOUR_SPACES["BT.2020-PQ"]),
    Display("65inch_hdr_pq_1Knit", 3840, 2160, peak=1000, contrast=1000000, ambient=5,
            diagonal=65, distance=1.98, space=COLOUR_SPACES["BT.2020-PQ"]),
    Display("lg_oled_2026_hdr_pq", 3840, 2160, peak=3000, contrast=3000 / 0.0005, ambient=5,
            diagonal=64.9, distance=86.62 * INCH, space=COLOUR_SPACES["BT.2020-PQ"]),
)}
# fmt: on
