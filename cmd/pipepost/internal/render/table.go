package render

import (
	"slices"
	"strings"

	"github.com/mattn/go-runewidth"
)

// Table returns the rows as lines, with their cells escaped and in columns. It
// goes by the width on a terminal, which text/tabwriter does not know.
func Table(rows [][]string) []string {
	var widths []int
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			if i < len(row)-1 {
				widths[i] = max(widths[i], runewidth.StringWidth(Escape(cell, "")))
			}
		}
	}
	lines := make([]string, len(rows))
	for n, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			line.WriteString(runewidth.FillRight(Escape(cell, ""), widths[i]) + "  ")
		}
		lines[n] = strings.TrimRight(line.String(), " ")
	}
	return lines
}

// Fit cuts a line to the given number of columns.
func Fit(line string, columns int) string { return runewidth.Truncate(line, columns, "…") }

// Shorten escapes text, and takes enough out of its middle to fit the given number of
// columns. Names and commands tend to differ at their ends.
func Shorten(text string, columns int) string {
	text = Escape(text, "")
	width := runewidth.StringWidth(text)
	if columns = max(columns, 1); width <= columns {
		return text
	}
	end := (columns - 1) / 2
	return runewidth.Truncate(text, columns-end, "…") + runewidth.TruncateLeft(text, width-end, "")
}

// FitTable is Table for a given number of columns. It makes room by shortening the
// cells at one index of the rows, though not below the narrowest width.
func FitTable(rows [][]string, columns, index, narrowest int) []string {
	var tableWidth, cellWidth int
	for i, line := range Table(rows) {
		tableWidth = max(tableWidth, runewidth.StringWidth(line))
		cellWidth = max(cellWidth, runewidth.StringWidth(Escape(rows[i][index], "")))
	}
	short := make([][]string, len(rows))
	for i, row := range rows {
		short[i] = slices.Clone(row)
		short[i][index] = Shorten(row[index], max(cellWidth+columns-tableWidth, narrowest))
	}
	return Table(short)
}
