"""A report open in the browser, used as a reader would."""

import base64
import io
import time

import numpy as np
from PIL import Image as Picture

HOSTILE = "<img src=x onerror=alert(1)>'\"&amp;<!--<script>{{7*7}} $(id) é"


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())
        self.wait_for(lambda: not self.all("#data") or self.all("body.ready"))

    def wait_for(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.browser.get_log("browser")
            time.sleep(0.03)

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def one(self, selector):
        return self.browser.find_element("css selector", selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(element => element.textContent.trim())"
        return self.browser.execute_script(script, selector)

    def choose(self, *values):
        for value in values:
            self.one(f"input[value={value}], input[name={value}]").click()

    def press(self, selector, key):
        from selenium.webdriver import Keys

        self.one(selector).send_keys(getattr(Keys, key))

    def pixels(self, selector=".view canvas"):
        """A canvas as (rows, columns, RGB)."""
        address = self.browser.execute_script("return arguments[0].toDataURL()", self.one(selector))
        return np.asarray(Picture.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGB"), float)


def centre_of(mask):
    """As shares of the picture: across, then down."""
    assert mask.any()
    return ((np.argwhere(mask).mean(axis=0) + 0.5) / mask.shape)[::-1]
