package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) move() *cobra.Command {
	var (
		o opening
		m mover
	)
	cmd := &cobra.Command{
		Use:   "move SRC DST",
		Short: "Move messages from one mailbox to another",
		Long: `Move messages exactly as they are, until SRC is sealed and drained. Each leaves SRC only
once it is in DST, so no failure or kill loses one. After a kill, one may be in both.
With -n, the exit code is 5 if there was no message at all.`,
		Example: `  pipepost move jobs.dead jobs --no-wait
  pipepost move jobs urgent -n 10`,
		Args: func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) < 2:
				return errors.New("want SRC and DST")
			case args[0] == args[1]:
				return errors.New("SRC and DST must be different mailboxes")
			}
			return errors.Join(checkName(args[0]), nameAnd(0)(cmd, args[1:]))
		},
		ValidArgsFunction: a.objectNames(block.Mailbox),
		RunE: a.action(func(args []string) (err error) {
			ctx := child.Interruptible()
			if m.box, err = a.openToReceive(ctx, args[0], o); err != nil {
				return err
			}
			defer m.Close()
			if m.to, err = a.open(ctx, args[1], o); err != nil {
				return err
			}
			defer m.to.Close()
			if to, _ := a.look(args[1]); to.Mailbox != nil && to.Sealed { // then nothing need be taken
				return errs.Op("send to", args[1], mailbox.ErrSealed)
			}
			m.timeout = o.timeout
			return m.repeat(func(int) (int, error) { return m.moveOne(ctx) })
		}),
	}
	m.addTo(cmd)
	o.addTo(cmd, "a message, or for room")
	return cmd
}

type mover struct {
	taker
	to *box
}

func (m *mover) moveOne(ctx context.Context) (moved int, err error) {
	d, err := m.accept(ctx, m.timeout, m.noWait)
	if bad, ok := errors.AsType[*mailbox.DecodeError](err); ok {
		return m.moveMalformed(ctx, bad)
	} else if err != nil {
		return 0, err
	}
	if err := m.to.send(ctx, m.timeout, d.Value); err != nil {
		return 0, giveBack(d, fmt.Errorf("%s stays in %q: %w", excerpt(d.Value), m.name, err))
	}
	return 1, d.Ack()
}

// moveMalformed passes on a message that is not msgpack. A mailbox does not lend
// such a message, but hands it over for good, so it must be put somewhere.
func (m *mover) moveMalformed(ctx context.Context, bad *mailbox.DecodeError) (moved int, err error) {
	if err = m.to.send(ctx, m.timeout, bad.Raw); err == nil {
		return 1, nil
	}
	if m.TrySend(bad.Raw) != nil {
		text, _ := unreadable(bad)
		remark("%s", text)
	}
	return 0, err
}
