package main

import (
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/mailbox"
)

func createKind(topic bool, name string, capacity int, opts []mailbox.Option) (io.Closer, error) {
	if topic {
		return mailbox.CreateTopic[message](name, capacity, opts...)
	}
	return mailbox.Create[message](name, capacity, opts...)
}

func (a *app) create() *cobra.Command {
	var (
		capacity          int
		topic             bool
		overwrite         bool
		durable           bool
		maxSize, maxBytes int64
		perm              fs.FileMode
	)
	var cmd *cobra.Command
	cmd = &cobra.Command{
		Use:   "create NAME",
		Short: "Make a persistent mailbox or topic",
		Long: `Make a mailbox that keeps its messages until it is removed. It is no error if one
with the same settings exists.

With --topic, make a topic instead: every subscriber gets every message. Its capacity,
1024 by default, is how far publishers may run ahead of the slowest subscriber, and how
many messages it keeps for "recv --replay".`,
		Example: `  pipepost create jobs --capacity 100
  pipepost create orders --durable
  pipepost create latest --capacity 1 --overwrite
  pipepost create handoff --capacity 0
  pipepost create events --topic`,
		Args:              nameAnd(0),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.action(func(args []string) error {
			if topic && !cmd.Flags().Changed("capacity") {
				capacity = defaultTopicCapacity
			}
			if topic && capacity == mailbox.Rendezvous {
				return usagef("--topic needs a --capacity other than 0")
			}
			if topic && overwrite {
				return usagef(`--overwrite is not for a topic; subscribe with "recv --lossy" instead`)
			}
			if overwrite && capacity < 1 {
				return usagef("--overwrite needs a --capacity of 1 or more")
			}
			if durable && topic {
				return usagef("--durable is not for a topic")
			}
			if durable && capacity == mailbox.Rendezvous {
				return usagef("--durable needs a --capacity other than 0")
			}
			if maxSize > codec.LargestMaxSize {
				return usagef("--max-size can be at most 1G")
			}
			opts := []mailbox.Option{mailbox.Dir(a.dir), stored(durable), mailbox.Perm(perm), mailbox.MaxSize(int(maxSize)), mailbox.MaxBytes(maxBytes)}
			if overwrite {
				opts = append(opts, mailbox.Overwrite())
			}
			m, err := createKind(topic, args[0], capacity, opts)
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
				remark(`%s %q exists and is sealed; to start again, run "%s" first`, o.Kind, args[0], a.advice("rm", args[0]))
			}
			return nil
		}),
	}
	addFlag(cmd, &capacity, parseCapacity, "capacity", "", "unbounded", "how many messages may wait: a `number`, 0 for hand to hand, or unbounded")
	cmd.Flags().BoolVar(&topic, "topic", false, "make a topic, whose default capacity is 1024")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "when full, drop the oldest message rather than make senders wait")
	cmd.Flags().BoolVar(&durable, "durable", false, "survive a power cut: a send returns once its messages are on disk")
	addFlag(cmd, &maxSize, parseSize, "max-size", "", "64M", "the `size` of the largest message, up to 1G")
	addFlag(cmd, &maxBytes, parseSize, "max-bytes", "", "4G", "the total `size` of the messages that may wait")
	addPerm(cmd, &perm)
	return cmd
}

// stored returns the option for a mailbox that has no owner.
func stored(durable bool) mailbox.Option {
	if durable {
		return mailbox.Durable()
	}
	return mailbox.Persistent()
}
