package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/sync"
)

func (a *app) barrier() *cobra.Command {
	var (
		t    timeout
		perm fs.FileMode
	)
	cmd := &cobra.Command{
		Use:   "barrier NAME N",
		Short: "Wait until N processes have arrived",
		Long: `Wait until N processes have arrived at the named barrier, which is made if need be
and can be used again. If one of them dies or gives up, the others fail.`,
		Example:           `  for i in 1 2 3; do (pipepost barrier start 3 && echo "$i goes") & done; wait`,
		Args:              nameAnd(1),
		ValidArgsFunction: a.firstName(block.Barrier),
		RunE: a.action(func(args []string) error {
			if len(args) < 2 {
				return usagef("N is missing")
			}
			parties, err := parsePositive(args[1])
			if err != nil {
				return usagef("N is %q: %w", args[1], err)
			}
			ctx := child.Interruptible()
			b, err := sync.OpenBarrier(args[0], parties, sync.Dir(a.dir), sync.Perm(perm))
			if err != nil {
				return err
			}
			defer b.Close()
			err = t.wait(ctx, fmt.Sprintf("the others at barrier %q", args[0]), func(ctx context.Context) error {
				_, err := b.Wait(ctx)
				return err
			})
			if errors.Is(err, sync.ErrBroken) {
				return fmt.Errorf("%w: another party died or gave up", err)
			}
			return err
		}),
	}
	t.addTo(cmd, "the others")
	a.addPermIfNew(cmd, &perm)
	return cmd
}
