package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/inspect"
)

func (a *app) stat() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:               "stat NAME",
		Short:             "Describe one object in full",
		Long:              "Show an object's settings, counts and rates, and each process that has it open. For a\nservice, show its open streams too. Looking changes nothing.",
		Example:           "  pipepost stat jobs\n  pipepost stat jobs --json",
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(),
		RunE: a.action(func(args []string) error {
			found, err := withRates(func() ([]inspect.Object, error) {
				o, err := a.look(args[0])
				return []inspect.Object{o}, err
			})
			if err != nil {
				return err
			}
			streams := a.streamsOf(found[0])
			if asJSON {
				err = printJSON(struct {
					inspect.Object
					Streams []inspect.Object `json:"streams,omitempty"`
				}{found[0], streams})
			} else {
				var rows [][]string
				for _, o := range inspect.Flatten(found) {
					rows = append(append(rows, nil), details(o)...)
				}
				err = printLines(render.Table(append(rows[1:], streamRows(streams)...)))
			}
			if err == nil && found[0].State == inspect.Unreadable {
				return exitFailure
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON object")
	return cmd
}

func details(o inspect.Object) [][]string {
	rows := [][]string{{"name", o.Name}, {"kind", o.Kind}, {"state", o.State}}
	add := func(label, format string, args ...any) {
		rows = append(rows, []string{label, fmt.Sprintf(format, args...)})
	}
	if o.Error != "" {
		return append(rows, []string{"error", o.Error})
	}
	add("perm", "%s", o.Perm)
	switch {
	case o.Mailbox != nil:
		if add("persistent", "%t", o.Persistent); o.Durable {
			add("durable", "true")
		}
		if o.Capacity < 0 {
			add("capacity", "unbounded")
		} else {
			add("capacity", "%d", o.Capacity)
		}
		if o.Topic != nil {
			add("subscribers", "%d", o.Subscribers)
		} else {
			add("overwrite", "%t", o.Overwrite)
		}
		if o.ByReference {
			add("by reference", "true")
		}
		add("max size", "%d", o.MaxSize)
		add("depth", "%d", o.Depth)
		add("bytes", "%d of %d", o.Bytes, o.MaxBytes)
		add("sent", "%d (%s/s)", o.Sent, rate(o.SendRate))
		add("received", "%d (%s/s)", o.Received, rate(o.ReceiveRate))
		add("dropped", "%d", o.Dropped)
	case o.Mutex != nil:
		add("priority inheritance", "%t", o.PriorityInheritance)
	case o.Semaphore != nil:
		add("permits", "%d", o.Permits)
		add("free", "%d", o.Free)
	case o.Barrier != nil:
		add("parties", "%d", o.Parties)
		add("arrived", "%d", o.Arrived)
	}
	for _, part := range parts(o) {
		if role, what, process := part[0], part[1], part[2]; what == "" {
			add(role, "%s", process)
		} else {
			add(role, "%s: %s", process, what)
		}
	}
	for _, p := range o.Attached {
		add("open in", "%s", who(p))
	}
	return rows
}
