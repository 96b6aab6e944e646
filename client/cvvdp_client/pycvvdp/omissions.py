"""What the reference has and this layer has not, each with the nearest thing."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING, NoReturn

_NEAREST = {
    name: nearest
    for names, nearest in (
        (
            "cvvdp_ml_saliency cvvdp_ml_transformer cvvdp_ml_metric",
            "cvvdp, as the learned variants are not implemented",
        ),
        ("video_source_video_file video_source_yuv_file video_source_yuv", "video_source_file, which reads .yuv too"),
        ("video_source_temp_resample_file", "cvvdp_client.score(test, ref, temp_resample=True)"),
        ("video_writer visualize_diff_map", "the heatmap argument, or `cvvdp-client score --heatmap`"),
        ("dump_channels", "`cvvdp-client score --dump-channels`"),
        ("csf", "cvvdp_core.castle_csf"),
        ("write_features_to_json", "stats['Q_per_ch'], or `cvvdp-client score --features`"),
        ("update_from_checkpoint save_to_config load_config train", "`cvvdp-calibrate`, and config_paths for its file"),
        ("do_pooling_and_jods met2jod", "the frame_jods of cvvdp_client.score's result"),
        ("forward source_2_target_colorspace get_test_frame get_reference_frame", "`cvvdp-client score --dm-preview`"),
        ("get_video_size get_frame_count get_frames_per_second", "the stats that predict_video_source returns"),
        ("display_name", "set_display_model"),
        ("do_heatmap", "the heatmap attribute"),
        ("metric_colorspace", "another of psnr_rgb, pu_psnr_y and pu_psnr_rgb2020"),
        ("color_space rgb2xyz rgb2xyz_list", "the display's source_colorspace"),
        ("list_displays", "`cvvdp-client displays`"),
    )
    for name in names.split()
}


def nearest_thing(name: str) -> str | None:
    return _NEAREST.get(name)


def not_offered(owner: str, name: str, offered: Iterable[str]) -> AttributeError:
    public = [each for each in offered if not each.startswith("_")]
    nearest = nearest_thing(name) or next(iter(get_close_matches(name, public, n=1)), None)
    advice = f"the nearest thing is {nearest}" if nearest else f"it offers {', '.join(public)}"
    return AttributeError(f"{owner}.{name} is not offered by cvvdp_client; {advice}")


class ExplainsOmissions:
    if not TYPE_CHECKING:  # a type checker would take every name for valid

        def __getattr__(self, name: str) -> NoReturn:
            raise not_offered(type(self).__name__, name, dir(self))
