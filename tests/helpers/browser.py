"""Drives the viewer in headless Chromium, with the mouse and the keys."""

import contextlib
import shutil
import time

import numpy as np
from playwright.sync_api import sync_playwright

_MODEL = "const model = (name) => Bokeh.documents[0].get_model_by_name(name);"
_VIEW = f"{_MODEL} const view = (name) => Bokeh.index.find_one(model(name));"


@contextlib.contextmanager
def chromium():
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser
        browser.close()


class Tab:
    def __init__(self, browser, url, size=(1600, 950)):
        self.page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        self.errors, self.requests = [], []
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(url)
        self.page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        self.until(
            lambda: self.get("sounding", "text") and self.get("status", "text") != "Inverting…"
        )

    def get(self, name, part):
        return self.page.evaluate(f"(name) => {{ {_MODEL} return model(name).{part} }}", name)

    def column(self, name, key):
        script = f"([name, key]) => {{ {_MODEL} return Array.from(model(name).data[key]) }}"
        return np.array(self.page.evaluate(script, [name, key]))

    def picture(self, name):
        """A number that changes with the image."""
        return self.get(
            f"{name} image",
            "data.image[0]?.reduce((sum, one, i) => (sum + one * (i % 7)) % 1e9, 0)",
        )

    def until(self, is_done, seconds=30):
        deadline = time.monotonic() + seconds
        while not is_done():
            assert time.monotonic() < deadline, (self.get("status", "text"), self.errors)
            self.page.wait_for_timeout(15)

    @contextlib.contextmanager
    def changing(self, read):
        """Waits for what `read` gives to change."""
        before = repr(read())
        yield
        self.until(lambda: repr(read()) != before)

    @contextlib.contextmanager
    def inverting(self):
        with self.changing(
            lambda: (self.picture("section"), self.column("misfit values", "y").tolist())
        ):
            yield
        self.until(lambda: self.get("status", "text").startswith("Inverted"))

    def widget(self, name, selector):
        script = f"([name, part]) => {{ {_VIEW} return view(name).shadow_el.querySelector(part) }}"
        return self.page.evaluate_handle(script, [name, selector]).as_element()

    def select(self, name, label):
        self.widget(name, "select").select_option(label=label)

    def type(self, name, text):
        self.widget(name, "input").fill(text)
        self.widget(name, "input").press("Enter")

    def slide(self, name, share):
        box = self.widget(name, ".noUi-base").bounding_box()
        self.page.mouse.click(box["x"] + share * box["width"], box["y"] + box["height"] / 2)

    def pixel(self, plot, x, y):
        script = f"""([name, x, y]) => {{ {_VIEW}
            const plot = view(name), box = plot.canvas_view.el.getBoundingClientRect()
            return [box.left + plot.frame.x_scale.compute(x), box.top +
            plot.frame.y_scale.compute(y)] }}"""
        return self.page.evaluate(script, [plot, float(x), float(y)])

    def click(self, plot, x, y):
        self.page.mouse.click(*self.pixel(plot, x, y))

    def drag(self, plot, points):
        first, *rest = (self.pixel(plot, *one) for one in points)
        self.page.mouse.move(*first)
        self.page.mouse.down()
        for one in rest:
            self.page.mouse.move(*one, steps=4)
        self.page.mouse.up()

    def lasso(self, plot, across, up):
        (left, right), (low, high) = across, up
        self.drag(plot, [(left, low), (right, low), (right, high), (left, high), (left, low)])
