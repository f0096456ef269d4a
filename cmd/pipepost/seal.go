package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
)

func (a *app) seal() *cobra.Command {
	var o opening
	cmd := &cobra.Command{
		Use:               "seal NAME",
		Short:             "End the stream of a mailbox or a topic",
		Long:              "End sending for good. Receivers get the messages that are queued, and then end.",
		Example:           "  seq 10 | pipepost send jobs && pipepost seal jobs",
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(block.Mailbox, block.Topic),
		RunE: a.action(func(args []string) error {
			b, err := a.open(context.Background(), args[0], o)
			if _, ok := errors.AsType[topicError](err); ok {
				return a.sealTopic(args[0], o.timeout)
			} else if err != nil {
				return err
			}
			defer b.Close()
			return b.Seal()
		}),
	}
	o.addTo(cmd, "the mailbox")
	return cmd
}

func (a *app) sealTopic(name string, t timeout) error {
	p, err := a.openTopic(name, t)
	if err != nil {
		return err
	}
	defer p.Close()
	return p.Seal()
}
