package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"
)

// section sets the heading of the tables that follow. It is printed only if one does.
func (b *bench) section(title string) { b.heading = "## " + title + "\n\n" }

func (b *bench) printTitle(title string) {
	fmt.Fprint(b.out, b.heading)
	b.heading = ""
	if title != "" {
		fmt.Fprintf(b.out, "### %s\n\n", title)
	}
}

// table prints Markdown, with the columns lined up. It prints nothing if there are no rows.
func (b *bench) table(title string, header []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	b.printTitle(title)
	rule := make([]string, len(header))
	lines := slices.Concat([][]string{header, rule}, rows)
	for i := range rule {
		width := 3
		for _, line := range lines {
			width = max(width, utf8.RuneCountInString(line[i]))
		}
		rule[i] = strings.Repeat("-", width)
	}
	for _, line := range lines {
		for i, cell := range line {
			fmt.Fprintf(b.out, "| %-*s ", len(rule[i]), cell)
		}
		fmt.Fprintln(b.out, "|")
	}
	fmt.Fprintln(b.out)
}

func (b *bench) printRow(r *row) {
	header := []string{"Contender", "Median", "Spread"}
	if r.Kind == roundTrip {
		header = append(header, "p50", "p99", "p99.9")
	}
	var rows [][]string
	for _, res := range b.results[r] {
		cells := []string{res.name, duration(res.median()), duration(slices.Min(res.costs)) + " to " + duration(slices.Max(res.costs))}
		if r.Kind == roundTrip {
			for _, n := range []uint64{2, 100, 1000} {
				cell := "too few"
				if ns, ok := res.trips.tail(n); ok {
					cell = duration(ns)
				}
				cells = append(cells, cell)
			}
		}
		rows = append(rows, cells)
	}
	b.table(r.name, header, rows)
	unbuilt := slices.DeleteFunc(slices.Clone(r.field), func(c *contender) bool { return c.open != nil })
	if len(rows) > 0 && len(unbuilt) > 0 {
		fmt.Fprintf(b.out, "Not run without `-tags native`: %s.\n\n", names(unbuilt))
	}
}

func (b *bench) printTargets(targets []target) {
	var rows [][]string
	for _, t := range targets {
		if cells := b.judge(t); cells != nil {
			rows = append(rows, cells)
		}
	}
	b.table("Targets", []string{"Work", "Ours", "Time", "Fastest named peer", "Time", "Ratio", "At least", "Verdict"}, rows)
}

// judge returns a target's cells, or nil if ours did not run.
func (b *bench) judge(t target) []string {
	own := b.result(t.row, t.ours)
	if own == nil {
		return nil
	}
	work, goal := t.row.name+string(t.by), fmt.Sprintf("%.3g×", t.factor)
	ownCost, ok := own.figure(t.by)
	if !ok {
		return []string{work, own.name, "too few", "", "", "", goal, "not judged"}
	}
	rival, fastest := "none", math.Inf(1)
	var absent group
	for _, c := range t.peers {
		if res := b.result(t.row, c); res == nil {
			absent = append(absent, c)
		} else if cost, ok := res.figure(t.by); ok && cost < fastest {
			rival, fastest = c.name, cost
		}
	}
	cost, ratio, outcome := "", "", "not judged"
	if !math.IsInf(fastest, 1) {
		times := fastest / ownCost
		// Rounded down, so that a miss never reads as the target.
		cost, ratio = duration(fastest), fmt.Sprintf("%.2f×", math.Floor(times*100)/100)
		outcome = verdict(times >= t.factor)
	}
	if len(absent) > 0 {
		outcome += " (lacks " + names(absent) + ")"
	}
	return []string{work, own.name, duration(ownCost), rival, cost, ratio, goal, outcome}
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func names(g group) string {
	var list []string
	for _, c := range g {
		list = append(list, c.name)
	}
	return strings.Join(list, "; ")
}

func duration(ns float64) string { return scaled(ns, 1000, "ns", "µs", "ms", "s") }
func size[N int64 | uint64](bytes N) string {
	return scaled(float64(bytes), 1024, "B", "KiB", "MiB", "GiB")
}

// scaled gives about three digits, in the unit that suits.
func scaled(x, step float64, units ...string) string {
	for ; x >= step && len(units) > 1; units = units[1:] {
		x /= step
	}
	if x >= 100 {
		return fmt.Sprintf("%.0f %s", x, units[0])
	}
	return fmt.Sprintf("%.3g %s", x, units[0])
}
