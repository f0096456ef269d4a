package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
)

const (
	progressInterval = 200 * time.Millisecond
	eraseLine        = "\r\x1b[K"
)

// A progress lets one of work's writers at a time write, and on a terminal keeps a
// line of counts below what they wrote.
type progress struct {
	box     *box
	start   time.Time
	hurried context.Context // once it ends, blocked writes are given up

	done, running, retried, dead atomic.Int64

	mu    sync.Mutex
	live  bool
	shown string
}

func newProgress(hurried context.Context, b *box, quiet bool) *progress {
	p := &progress{box: b, start: time.Now(), hurried: hurried, live: !quiet && isTerminal(os.Stderr) && os.Getenv("TERM") != "dumb"}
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

func (p *progress) draw() {
	if !p.live || !child.InForeground(os.Stderr) { // or it would draw over the prompt
		return
	}
	stats, _ := p.box.Stats() // the worker will meet the error
	line := fmt.Sprintf("%s: %d done, %d running, %d queued, %d retried, %d dead, %v",
		render.Escape(p.box.name, ""), p.done.Load(), p.running.Load(), stats.Len, p.retried.Load(), p.dead.Load(), time.Since(p.start).Truncate(time.Second))
	if columns, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && columns > 1 {
		line = render.Fit(line, columns-1)
	}
	if line != p.shown {
		fmt.Fprint(os.Stderr, eraseLine+line)
		p.shown = line
	}
}

// above runs write with the line of counts out of the way.
func (p *progress) above(write func() error) error {
	return unlessStuck(p.hurried, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.shown != "" && child.InForeground(os.Stderr) {
			fmt.Fprint(os.Stderr, eraseLine)
		}
		p.shown = ""
		err := write()
		if p.live && isTerminal(os.Stdout) { // else a later stage of the pipeline may be about to write here
			p.draw()
		}
		return err
	})
}

func (p *progress) remark(format string, args ...any) {
	_ = p.above(func() error {
		remark(format, args...)
		return nil
	})
}

// show writes a job's output. If tagged is not nil, each line begins with that message.
func (p *progress) show(stdout, stderr *child.Output, tagged message) error {
	if stdout.Empty() && stderr.Empty() {
		return nil
	}
	show := func(o *child.Output, to *os.File) error {
		if tagged != nil {
			lines := render.NewPrefixer(to, tag(tagged, isTerminal(to)))
			return cmp.Or(o.Show(lines), lines.Close())
		}
		err := o.Show(to)
		if p.live && o.OpenLine && isTerminal(to) { // or the counts would erase that line
			fmt.Fprintln(os.Stderr)
		}
		return err
	}
	return p.above(func() error {
		err := show(stdout, os.Stdout)
		_ = show(stderr, os.Stderr) // it carries no data
		return err
	})
}

// tag returns a message as the first field of a line.
func tag(m message, terminal bool) string {
	text := format{}.commandArgument(m)
	if terminal {
		return render.Escape(text, "") + "\t"
	}
	return strings.NewReplacer("\n", `\n`, "\r", `\r`, "\t", `\t`).Replace(text) + "\t"
}

// finish leaves the last counts on the terminal.
func (p *progress) finish() {
	_ = unlessStuck(p.hurried, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.draw(); p.shown != "" {
			fmt.Fprintln(os.Stderr)
		}
		p.live = false
		return nil
	})
}
