package main

import (
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/sync"
)

func (a *app) event() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "event set|clear|wait NAME",
		Short: "Set, clear or wait for a flag",
		Long:  "An event is a flag that stays set until it is cleared. It is made if need be, not set.",
		Example: `  pipepost event wait ready --timeout 30 &
  pipepost event set ready`,
		// Without this, cobra answers a mistyped action with help and exit code 0.
		RunE: a.action(func([]string) error { return usagef("want set, clear or wait") }),
	}
	var t timeout
	wait := a.eventAction("wait", "Wait until the event is set", func(e *sync.Event, name string) error {
		return t.wait(child.Interruptible(), fmt.Sprintf("event %q", name), e.Wait)
	})
	t.addTo(wait, "the event")
	cmd.AddCommand(
		a.eventAction("set", "Set the event, and wake all who wait", func(e *sync.Event, _ string) error { return e.Set() }),
		a.eventAction("clear", "Clear the event", func(e *sync.Event, _ string) error { return e.Clear() }),
		wait,
	)
	return cmd
}

func (a *app) eventAction(verb, short string, do func(e *sync.Event, name string) error) *cobra.Command {
	var perm fs.FileMode
	cmd := &cobra.Command{
		Use:               verb + " NAME",
		Short:             short,
		Example:           "  pipepost event " + verb + " ready",
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(block.Event),
		RunE: a.action(func(args []string) error {
			e, err := sync.OpenEvent(args[0], sync.Dir(a.dir), sync.Perm(perm))
			if err != nil {
				return err
			}
			defer e.Close()
			return do(e, args[0])
		}),
	}
	a.addPermIfNew(cmd, &perm)
	return cmd
}
