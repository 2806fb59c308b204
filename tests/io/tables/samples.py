"""One small table, for the tests to write in many ways."""

import io

import numpy as np
import openpyxl

CLEAN = "id,score,truth\n00123,0.5,1200.5\ncafé,1.25,\nNA,-2.125,3\n"
ROWS = [["id", "score", "truth"], ["00123", 0.5, 1200.5], ["café", 1.25, None], ["NA", -2.125, 3]]
WANTED = ("score", "truth")


def assert_clean(table):
    assert table.labels(table.require("id", "--id")).to_pylist() == ["00123", "café", "NA"]
    np.testing.assert_array_equal(table.scores(table.require("score", "--score")), [0.5, 1.25, -2.125])
    np.testing.assert_array_equal(table.scores(table.find("truth"), blanks=True), [1200.5, np.nan, 3])


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
