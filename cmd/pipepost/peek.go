package main

import (
	"bufio"
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/inspect"
)

func (a *app) peek() *cobra.Command {
	var (
		f      format
		wanted int
	)
	cmd := &cobra.Command{
		Use:   "peek NAME",
		Short: "Print the messages that are queued, and take none",
		Long: `Print what is queued in a persistent mailbox, in the order and the form in which recv
would, and take nothing. Messages that are on loan to a worker are not shown. With -n,
the exit code is 5 if there was no message at all.`,
		Example: `  pipepost peek jobs -n 3
  pipepost peek jobs.dead --json`,
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(block.Mailbox),
		RunE: a.action(func(args []string) error {
			if _, err := a.look(args[0]); err != nil {
				return err
			}
			return a.printQueued(args[0], f, wanted)
		}),
	}
	addCount(cmd, &wanted)
	f.addForOutput(cmd)
	return cmd
}

// printQueued prints the wanted number of messages, or if that is 0, all.
func (a *app) printQueued(name string, f format, wanted int) (result error) {
	out, printer, printed := bufio.NewWriterSize(os.Stdout, batchBytes), f.printer(isTerminal(os.Stdout)), 0
	err := inspect.Peek(a.dir, name, func(queued codec.Message) bool {
		var m message
		if text, bad := unreadable(codec.DecodeAny(appendMessage(nil, queued), &m)); bad {
			remark("%s", text)
			result = exitFailure
			return true
		}
		_, err := out.Write(printer.Append(out.AvailableBuffer(), m)) // Flush repeats the error
		printed++
		return err == nil && printed != wanted
	})
	if result == nil && wanted > 0 && printed == 0 {
		result = exitNoMessage
	}
	return cmp.Or(out.Flush(), a.orTopic(name, err), result)
}
