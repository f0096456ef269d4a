package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/inspect"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate one, with no cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	quitKeys    = "qQ\x03\x04"
)

// A screen is the terminal that top draws on.
type screen struct {
	dir   string
	typed chan string
	first int // of the lines that are shown
	page  int // how many are shown
}

// take calls quit when a key says so, and returns what gives the screen back.
func (s *screen) take(quit func()) (giveBack func()) {
	keyboard := int(os.Stdin.Fd())
	before, err := term.MakeRaw(keyboard)
	if err == nil { // otherwise Ctrl-C is still a signal
		s.typed = make(chan string)
		go func() {
			defer quit()
			for keys := make([]byte, 256); ; {
				n, err := os.Stdin.Read(keys)
				if err != nil || strings.ContainsAny(string(keys[:n]), quitKeys) {
					return
				}
				s.typed <- string(keys[:n])
			}
		}()
	}
	fmt.Print(enterScreen)
	return func() {
		if fmt.Print(leaveScreen); before != nil {
			_ = term.Restore(keyboard, before)
		}
	}
}

// scroll obeys the arrows, Page Up, Page Down, Home and End, and the letters that less has for them.
func (s *screen) scroll(keys string) {
	const far = 1 << 20
	letters := strings.NewReplacer("\x1b[A", "k", "\x1bOA", "k", "\x1b[B", "j", "\x1bOB", "j", "\x1b[5~", "b", "\x1b[6~", " ",
		"\x1b[H", "g", "\x1bOH", "g", "\x1b[1~", "g", "\x1b[F", "G", "\x1bOF", "G", "\x1b[4~", "G")
	steps := map[rune]int{'k': -1, 'j': 1, 'b': -s.page, ' ': s.page, 'g': -far, 'G': far}
	for _, key := range letters.Replace(keys) {
		s.first = max(min(s.first+steps[key], far), 0)
	}
}

func (s *screen) draw(objects []inspect.Object) error {
	columns, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || columns == 0 || height == 0 {
		columns, height = 80, 24
	}
	columns = max(columns-1, 1) // an erase after a character in the last column would take that too
	// Above the page are the title and the heading of the objects.
	s.page = max(height-2, 1)
	lines := fitOverview(inspect.Flatten(objects), columns, 1+s.page)
	heading, lines := lines[0], lines[1:]
	s.first = min(s.first, max(len(lines)-s.page, 0))
	shown := lines[s.first:min(s.first+s.page, len(lines))]
	hint := "  (q quits)"
	if len(shown) < len(lines) {
		hint = fmt.Sprintf("  (lines %d-%d of %d; arrows scroll, q quits)", s.first+1, s.first+len(shown), len(lines))
	}
	title := fmt.Sprintf("%s  %s in ", time.Now().Format(time.TimeOnly), count(len(objects), "object"))
	title += render.Shorten(s.dir, columns-len(title)-len(hint)) + hint
	lines = slices.Concat([]string{title, heading}, shown)
	for i, line := range lines {
		lines[i] = render.Fit(line, columns) + "\x1b[K"
	}
	_, err = fmt.Print("\x1b[H" + strings.Join(lines[:min(len(lines), height)], "\r\n") + "\x1b[J")
	return err
}

// fitOverview is overview for a screen. Each object keeps its row, and gets a fair
// share of the remaining height for its processes. The result may still be too high.
func fitOverview(objects []inspect.Object, columns, height int) []string {
	const narrowestName = 12
	lines := render.FitTable(objectRows(objects), columns, 0, narrowestName)
	var each [][][]string
	for _, o := range objects {
		if rows := partsBy(o, briefly); len(rows) > 0 {
			each = append(each, withName(render.Shorten(o.Name, max(columns/5, narrowestName)), rows))
		}
	}
	if len(each) == 0 {
		return lines
	}
	processes := [][]string{processHeading}
	share := fairShare(each, height-len(lines)-2) // less a gap and the heading
	for _, rows := range each {
		if len(rows) > share {
			rows = append(rows[:share-1:share-1], []string{rows[0][0], "…", fmt.Sprintf("and %d more", len(rows)-share+1), ""})
		}
		processes = append(processes, rows...)
	}
	return slices.Concat(lines, []string{""}, render.FitTable(processes, columns, len(processHeading)-1, narrowestName))
}

// fairShare returns how many rows each group may have for all to fit the height. The
// least is enough for a holder, the next in line, and a count of the rest.
func fairShare(groups [][][]string, height int) int {
	share := 3
	for ; share < height; share++ {
		total := 0
		for _, rows := range groups {
			total += min(len(rows), share+1)
		}
		if total > height {
			break
		}
	}
	return share
}

// briefly is who, without the parts of a command that the rest of its row already tells.
func briefly(p inspect.Process) string {
	program, args, _ := strings.Cut(p.Command, " ")
	if program == "" {
		return who(p)
	}
	program = filepath.Base(program)
	if _, wrapped, ok := strings.Cut(args, " -- "); ok && program == "pipepost" {
		p.Command = wrapped
		return briefly(p)
	}
	p.Command = strings.TrimSpace(program + " " + args)
	return who(p)
}
