package render

import (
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
