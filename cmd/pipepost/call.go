package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) call() *cobra.Command {
	var (
		o      opening
		f      format
		method string
	)
	cmd := &cobra.Command{
		Use:   "call NAME [MESSAGE]",
		Short: "Send a request and print the reply",
		Long: `Send MESSAGE, or else all of standard input, as one request, and print the reply as
recv would. A call runs at most once.

With --method, NAME is a service of package rpc. This calls that method, or prints each
item of that stream as it comes. With no MESSAGE and no input, the request is its type's
zero value.`,
		Example: `  pipepost call upper hello
  pipepost call sum --json '[1, 2, 3]' --timeout 5
  pipepost call compress --raw < notes.txt > notes.txt.gz
  pipepost call pictures --method resize --json '{"Width": 640}'`,
		Args:              nameAnd(1),
		ValidArgsFunction: a.firstName(block.Mailbox),
	}
	cmd.RunE = a.action(func(args []string) error {
		if method == "" && cmd.Flags().Changed("method") {
			return usagef("--method needs a name")
		}
		b, err := a.open(context.Background(), args[0], o)
		if err != nil {
			return err
		}
		defer b.Close()
		var request, reply message
		switch {
		case len(args) > 1:
			request, err = f.argument(args[1], b.maxSize())
		case method != "":
			request, err = methodRequest(f, b.maxSize())
		default:
			request, err = f.readOne(os.Stdin, b.maxSize())
		}
		if err != nil {
			return err
		}
		printer := f.printer(isTerminal(os.Stdout))
		show := func(m message) error {
			_, err := os.Stdout.Write(printer.Append(nil, m))
			return err
		}
		if method != "" {
			return a.callMethod(b.name, method, request, o.timeout, show)
		}
		err = o.wait(context.Background(), fmt.Sprintf("a reply from %q", b.name), func(ctx context.Context) error {
			reply, err = mailbox.Call[message](ctx, b.Mailbox, request)
			return err
		})
		if err != nil {
			return err
		}
		return show(reply)
	})
	cmd.Flags().StringVar(&method, "method", "", "call the method or stream of this `name` in a service")
	f.addTo(cmd, "send bytes, and write the reply as it is", "send a JSON value, and print the reply as JSON")
	o.addTo(cmd, "the reply")
	return cmd
}
