package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
)

func (a *app) seal() *cobra.Command {
	var o opening
	cmd := &cobra.Command{
		Use:               "seal NAME",
		Short:             "End a mailbox's stream",
		Long:              "End sending for good. Receivers get the messages that are queued, and then end.",
		Example:           "  seq 10 | pipepost send jobs && pipepost seal jobs",
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(block.Mailbox),
		RunE: a.action(func(args []string) error {
			b, err := a.open(context.Background(), args[0], o)
			if err != nil {
				return err
			}
			defer b.Close()
			return b.Seal()
		}),
	}
	o.addTo(cmd, "the mailbox")
	return cmd
}
