package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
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
		Long: `Show what ls does, again at each interval, until q or Ctrl-C. To fit the screen, long
commands and lines of waiters are shortened; pipepost stat NAME has them in full. The
arrows, Page Up, Page Down, Home and End scroll. With -n or --json, or when the output
is not a terminal, the reports are printed one after another.`,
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
			var s screen
			if asJSON {
				show = printJSON
			} else if frames == 0 && isTerminal(os.Stdout) && os.Getenv("TERM") != "dumb" {
				s.dir, _ = names.Resolve(a.dir)
				defer s.take(func() { quit(exitCode(0)) })()
				show, resized = s.draw, make(chan os.Signal, 1)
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
				case keys := <-s.typed:
					s.scroll(keys)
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
