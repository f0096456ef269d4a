package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) call() *cobra.Command {
	var (
		o opening
		f format
	)
	cmd := &cobra.Command{
		Use:   "call NAME [MESSAGE]",
		Short: "Send a request and print the reply",
		Long: `Send MESSAGE, or else all of standard input, as one request, and print the reply as
recv would. A call runs at most once.`,
		Example: `  pipepost call upper hello
  pipepost call sum --json '[1, 2, 3]' --timeout 5
  pipepost call compress --raw < notes.txt > notes.txt.gz`,
		Args:              nameAnd(1),
		ValidArgsFunction: a.firstName(control.Mailbox),
		RunE: a.action(func(args []string) error {
			b, err := a.open(context.Background(), args[0], o)
			if err != nil {
				return err
			}
			defer b.Close()
			var request, reply message
			if len(args) > 1 {
				request, err = f.argument(args[1], b.maxSize())
			} else {
				request, err = f.readOne(os.Stdin, b.maxSize())
			}
			if err != nil {
				return err
			}
			err = o.wait(context.Background(), fmt.Sprintf("a reply from %q", b.name), func(ctx context.Context) error {
				reply, err = mailbox.Call[message](ctx, b.Mailbox, request)
				return err
			})
			if err == nil {
				_, err = os.Stdout.Write(f.printer(isTerminal(os.Stdout)).Append(nil, reply))
			}
			return err
		}),
	}
	f.addTo(cmd, "send bytes, and write the reply as it is", "send a JSON value, and print the reply as JSON")
	o.addTo(cmd, "the reply")
	return cmd
}
