package main

import (
	"bytes"
	"errors"
	"fmt"
	"html"
	"os"
	"slices"
)

// The chart is two columns of panels, one for each row. Lengths are in pixels.
const (
	margin      = 20
	panelWidth  = 480
	labelWidth  = 195
	barWidth    = 205 // of the longest in a panel
	lineHeight  = 19
	titleHeight = 70

	ourColour, peerColour, inkColour = "#1f6fd0", "#b4bac2", "#22262b"
)

type canvas struct{ bytes.Buffer }

func (c *canvas) text(x, y int, style, text string) {
	fmt.Fprintf(c, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, style, html.EscapeString(text))
}

// panel draws a row's results, fastest first, and returns its height.
func (c *canvas) panel(x, y int, title string, results []*result) int {
	results = slices.SortedFunc(slices.Values(results), byMedian)
	var longest float64
	for _, r := range results {
		longest = max(longest, slices.Max(r.costs))
	}
	longest = min(longest, 1.25*results[len(results)-1].median()) // one bad turn must not flatten the rest
	left := x + labelWidth
	at := func(ns float64) int { return left + max(1, int(min(ns/longest, 1)*barWidth)) }

	c.text(x, y+lineHeight/2, `font-size="14" font-weight="bold"`, title)
	for _, r := range results {
		y += lineHeight
		colour, end := peerColour, at(slices.Max(r.costs))
		if r.ours {
			colour = ourColour
		}
		c.text(left-8, y+11, `text-anchor="end"`, r.name)
		fmt.Fprintf(c, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"14\" fill=%q/>\n", left, y, at(r.median())-left, colour)
		fmt.Fprintf(c, "<path d=\"M%d %dH%d\" stroke=%q/>\n", at(slices.Min(r.costs)), y+7, end, inkColour)
		c.text(end+6, y+11, "", duration(r.median()))
	}
	return (len(results) + 2) * lineHeight
}

func (b *bench) drawChart(path string) error {
	var c canvas
	bottoms := []int{titleHeight, titleHeight}
	for _, r := range slices.Concat(structGroup.rows, quietGroup.rows, []*row{busyTrip}) {
		if results := b.results[r]; len(results) > 0 {
			column := slices.Index(bottoms, slices.Min(bottoms))
			bottoms[column] += c.panel(margin+column*panelWidth, bottoms[column], r.name, results)
		}
	}
	if c.Len() == 0 {
		return errors.New("-chart: no row of the groups structs and quiet was run")
	}
	c.text(margin, 28, `font-size="17" font-weight="bold"`, "Time for one message, round trip or lock: shorter is better")
	c.text(margin, 48, "", "Bars are medians; lines run from the best turn to the worst. Each panel has its own scale. "+processor()+".")
	const frame = `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="Helvetica, Arial, 'DejaVu Sans', sans-serif" font-size="12" fill=%[3]q>
<rect width="100%%" height="100%%" fill="white"/>
%[4]s</svg>
`
	return os.WriteFile(path, fmt.Appendf(nil, frame, 2*(margin+panelWidth), slices.Max(bottoms), inkColour, c.Bytes()), 0o644)
}
