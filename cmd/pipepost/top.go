package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/names"
)

func (a *app) top() *cobra.Command {
	var (
		interval time.Duration
		frames   int
		asJSON   bool
	)
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch the objects live",
		Long: `Show what ls does, again at each interval, until q or Ctrl-C. With -n or --json, or
when the output is not a terminal, the reports are printed one after another.`,
		Example:           "  pipepost top\n  pipepost top --json -n 3 --interval 500ms",
		Args:              nothing,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.action(func([]string) error {
			if interval == 0 {
				return usagef("--interval must be more than 0")
			}
			ctx, quit := context.WithCancelCause(child.Interruptible())
			defer quit(nil)
			show := func(objects []inspect.Object) error { return printLines(append(overview(objects), "")) }
			var resized chan os.Signal
			if asJSON {
				show = printJSON
			} else if frames == 0 && isTerminal(os.Stdout) && os.Getenv("TERM") != "dumb" {
				defer takeScreen(func() { quit(exitCode(0)) })()
				show, resized = a.drawScreen, make(chan os.Signal, 1)
				signal.Notify(resized, syscall.SIGWINCH)
			}
			objects, err := withRates(a.list)
			for tick, n := time.Tick(interval), 1; err == nil; n++ {
				if err := show(objects); err != nil || n == frames {
					return err
				}
				select {
				case <-ctx.Done():
					return context.Cause(ctx)
				case <-resized:
				case <-tick:
					before := objects
					objects, err = a.list()
					inspect.Rate(objects, before)
				}
			}
			return err
		}),
	}
	addFlag(cmd, &interval, parseDuration, "interval", "", "1s", "the `time` between reports")
	addFlag(cmd, &frames, parsePositive, "count", "n", "", "stop after this `number` of reports")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print each report as a JSON array on one line")
	return cmd
}

const (
	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate one, with no cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	quitKeys    = "qQ\x03\x04"
)

// takeScreen calls quit when a key says so, and returns what gives the screen back.
func takeScreen(quit func()) (giveBack func()) {
	keyboard := int(os.Stdin.Fd())
	before, err := term.MakeRaw(keyboard)
	if err == nil { // otherwise Ctrl-C is still a signal
		go func() {
			for key := []byte{0}; !strings.Contains(quitKeys, string(key)); {
				if _, err := os.Stdin.Read(key); err != nil {
					break
				}
			}
			quit()
		}()
	}
	fmt.Print(enterScreen)
	return func() {
		if fmt.Print(leaveScreen); before != nil {
			_ = term.Restore(keyboard, before)
		}
	}
}

func (a *app) drawScreen(objects []inspect.Object) error {
	columns, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || columns == 0 || height == 0 {
		columns, height = 80, 24
	}
	path, _ := names.Resolve(a.dir)
	title := fmt.Sprintf("%s  %s in %s  (q quits)", time.Now().Format(time.TimeOnly), count(len(objects), "object"), render.Escape(path, ""))
	lines := append([]string{title, ""}, overview(objects)...)
	if len(lines) > height {
		lines = append(lines[:height-1], fmt.Sprintf("… and %d more lines; pipepost ls shows all", len(lines)-height+1))
	}
	for i, line := range lines {
		// An erase after a character in the last column would take that too.
		lines[i] = render.Fit(line, max(columns-1, 1)) + "\x1b[K"
	}
	_, err = fmt.Print("\x1b[H" + strings.Join(lines, "\r\n") + "\x1b[J")
	return err
}
