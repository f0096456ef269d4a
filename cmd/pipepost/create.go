package main

import (
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) create() *cobra.Command {
	var (
		capacity          int
		overwrite         bool
		maxSize, maxBytes int64
		perm              fs.FileMode
	)
	cmd := &cobra.Command{
		Use:   "create NAME",
		Short: "Make a persistent mailbox",
		Long: `Make a mailbox that keeps its messages until it is removed. It is no error if one
with the same settings exists.`,
		Example: `  pipepost create jobs --capacity 100
  pipepost create latest --capacity 1 --overwrite
  pipepost create handoff --capacity 0`,
		Args:              nameAnd(0),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.action(func(args []string) error {
			if overwrite && capacity < 1 {
				return usagef("--overwrite needs a --capacity of 1 or more")
			}
			if maxSize > codec.LargestMaxSize {
				return usagef("--max-size can be at most 1G")
			}
			opts := []mailbox.Option{mailbox.Dir(a.dir), mailbox.Persistent(), mailbox.Perm(perm), mailbox.MaxSize(int(maxSize)), mailbox.MaxBytes(maxBytes)}
			if overwrite {
				opts = append(opts, mailbox.Overwrite())
			}
			m, err := mailbox.Create[message](args[0], capacity, opts...)
			if err != nil {
				return err
			}
			defer m.Close()
			o, err := a.look(args[0])
			switch {
			case err != nil:
				return err
			case o.Settings.Perm != perm&0o666:
				return fmt.Errorf("create %q: %w: it has mode %s", args[0], mailbox.ErrMismatch, o.Perm)
			case o.Mailbox != nil && o.Sealed:
				remark(`mailbox %q exists and is sealed; to start again, run "%s" first`, args[0], a.advice("rm", args[0]))
			}
			return nil
		}),
	}
	addFlag(cmd, &capacity, parseCapacity, "capacity", "", "unbounded", "how many messages may wait: a `number`, 0 for hand to hand, or unbounded")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "when full, drop the oldest message rather than make senders wait")
	addFlag(cmd, &maxSize, parseSize, "max-size", "", "64M", "the `size` of the largest message, up to 1G")
	addFlag(cmd, &maxBytes, parseSize, "max-bytes", "", "4G", "the total `size` of the messages that may wait")
	addPerm(cmd, &perm)
	return cmd
}
