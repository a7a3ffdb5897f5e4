"""A report, open in a real browser."""


class Reader:
    """`errors` holds every console error, uncaught exception, dialog and request for another file."""

    def __init__(self, context, path):
        self.errors = []
        self.page = page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: (self.errors.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url != path.as_uri() and self.errors.append(request.url))
        page.goto(path.as_uri())
        self.settle()

    @property
    def figures(self):
        return self.page.locator("figure:not([data-state=deferred])").evaluate_all(
            "figures => figures.map(figure => figure.id)"
        )

    def reload(self):
        self.page.reload()
        self.settle()

    def choose(self, figure, selector, value):
        label = self.page.locator(f"#{figure} label:visible").filter(has_text=selector).first
        label.locator("select").select_option(value)
        self.settle()

    def marks(self, figure, kind):
        """How many marks of a kind, such as `area`, are drawn in a figure, axes and legends aside."""
        return self.page.locator(f"#{figure} svg .mark-{kind}.role-mark > *").count()

    def texts(self, figure):
        return self.page.locator(f"#{figure} svg.marks text").all_text_contents()

    def drawing(self, figure):
        return self.page.locator(f"#{figure} svg.marks").inner_html()

    def assert_sound(self):
        """Vega draws some faults without a word, so each figure's marks are looked at as well."""
        assert self.errors == []
        faults = """figures => figures.filter(figure =>
            figure.dataset.state != "drawn"
            || !figure.querySelector("svg .role-mark > *")
            || /NaN|undefined/.test(figure.querySelector("svg.marks").innerHTML)
        ).map(figure => figure.id)"""
        assert self.page.locator("figure:not([data-state=deferred])").evaluate_all(faults) == []

    def settle(self):
        self.page.locator("figure[data-state=waiting], figure[data-state=changing]").first.wait_for(
            state="detached"
        )
