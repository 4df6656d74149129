"""What the tests of the page share."""

import re

HOSTILE = "</script><img src=x onerror=window.ran=1>"
TRAIT = "<b>qt</b>"
DESCRIPTION, CATEGORY = "=1+1 <img src=y>", "<i>lipids &amp;"


def move_to_highest_point(page, figure, kind=""):
    page.locator(figure).scroll_into_view_if_needed()
    paths = page.locator(f"{figure} path.points{kind}").evaluate_all(
        "all => all.map(own => own.getAttribute('d'))"
    )
    x, y = min(
        (tuple(map(int, dot)) for dot in re.findall(r"M(\d+) (\d+)", "".join(paths))), key=lambda own: own[1]
    )
    box = page.locator(f"{figure} svg").bounding_box()
    page.mouse.move(box["x"] + x, box["y"] + y)
    return box["x"] + x, box["y"] + y


def strokes(page, figure):
    """The colours of a plot's points."""
    paths = page.locator(f"{figure} path.points:not([d=''])")
    return paths.evaluate_all("all => all.map(path => path.getAttribute('stroke'))")
