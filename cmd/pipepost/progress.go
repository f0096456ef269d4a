package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
)

const (
	progressInterval = 200 * time.Millisecond
	eraseLine        = "\r\x1b[K"
)

type tally struct{ done, running, retried, dead int }

// A progress lets one of work's writers at a time write, and on a terminal keeps a
// line of counts below what they wrote.
type progress struct {
	box   *box
	start time.Time

	mu    sync.Mutex
	tally tally
	live  bool
	shown string
}

func newProgress(b *box, quiet bool) *progress {
	p := &progress{box: b, start: time.Now(), live: !quiet && isTerminal(os.Stderr) && os.Getenv("TERM") != "dumb"}
	if p.live {
		go func() {
			for range time.Tick(progressInterval) {
				p.mu.Lock()
				p.draw()
				p.mu.Unlock()
			}
		}()
	}
	return p
}

func (p *progress) update(change func(*tally)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.tally)
}

func (p *progress) draw() {
	if !p.live || !child.InForeground(os.Stderr) { // or it would draw over the prompt
		return
	}
	stats, _ := p.box.Stats() // the worker will meet the error
	t := p.tally
	line := fmt.Sprintf("%s: %d done, %d running, %d queued, %d retried, %d dead, %v",
		render.Escape(p.box.name, ""), t.done, t.running, stats.Len, t.retried, t.dead, time.Since(p.start).Truncate(time.Second))
	if columns, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && columns > 1 {
		line = render.Fit(line, columns-1)
	}
	if line != p.shown {
		fmt.Fprint(os.Stderr, eraseLine+line)
		p.shown = line
	}
}

// above runs write with the line of counts out of the way.
func (p *progress) above(write func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.shown != "" && child.InForeground(os.Stderr) {
		fmt.Fprint(os.Stderr, eraseLine)
	}
	p.shown = ""
	write()
	if isTerminal(os.Stdout) { // else a later stage of the pipeline may be about to write here
		p.draw()
	}
}

func (p *progress) remark(format string, args ...any) { p.above(func() { remark(format, args...) }) }

func (p *progress) show(stdout, stderr *child.Output) (err error) {
	show := func(o *child.Output, to *os.File) error {
		err := o.Show(to)
		if p.live && o.OpenLine && isTerminal(to) { // or the counts would erase that line
			fmt.Fprintln(os.Stderr)
		}
		return err
	}
	if !stdout.Empty() || !stderr.Empty() {
		p.above(func() {
			err = show(stdout, os.Stdout)
			_ = show(stderr, os.Stderr) // it carries no data
		})
	}
	return err
}

// finish leaves the last counts on the terminal, and returns them.
func (p *progress) finish() tally {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.draw(); p.shown != "" {
		fmt.Fprintln(os.Stderr)
	}
	p.live = false
	return p.tally
}
