import toy
from aeroms_specs import Figure, hookimpl

NASTY = "</script><img src=x onerror=\"document.title='run'\">"


def test_the_report_zooms_offline_and_text_stays_text(run, raw, tmp_path, open_report):
    (raw / "<b>.toy").write_text("")
    run({"quantifiers.total": {"species": [NASTY], "loud": True}}, output=tmp_path / "out")
    page, errors, requests = open_report(tmp_path / "out" / "report.html")
    assert (errors, requests, page.title()) == ([], [], "aeroms result")
    assert page.locator("img, b").count() == 0
    for text in (f"Mind {NASTY}", "<b>.toy", "Toy <total>"):
        assert text in page.inner_text("body")

    plot = page.locator("section", has_text="Toy <total>").locator(".plot")
    span = "plot => plot.layout.yaxis.range[1] - plot.layout.yaxis.range[0]"
    before = plot.evaluate(span)
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 120)
    page.mouse.down()
    page.mouse.move(box["x"] + 600, box["y"] + 220, steps=5)
    page.mouse.up()
    page.wait_for_function(f"before => ({span})(document.querySelector('.plot')) < before / 2", arg=before)


def test_a_failing_figure_costs_no_result(run, tmp_path):
    class Clumsy:
        @hookimpl
        def aeroms_figures(self):
            return [Figure(name="clumsy", title="", needs=(), draw=lambda result: 1 / 0)]

    run(output=tmp_path / "out", plugins=[toy, Clumsy])
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "from Clumsy (in process) failed to draw" in report
    assert "Toy &lt;total&gt;" in report
