package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/input"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) serve() *cobra.Command {
	var (
		s    server
		perm fs.FileMode
	)
	cmd := &cobra.Command{
		Use:   "serve NAME [flags] -- CMD...",
		Short: "Answer calls with a command",
		Long: `Run CMD for each call, with the request on its standard input, or with --arg as its
last argument. The reply is CMD's output: a string less its last newline, or bytes if
the request was bytes or the output is not UTF-8. If CMD fails, the caller gets its
status and standard error.

If NAME does not exist, serve makes a mailbox that ends with it. On one from
"pipepost create", several servers can share the calls.`,
		Example: `  pipepost serve upper -- tr a-z A-Z &
  pipepost call upper --wait hello
  pipepost serve checksum --arg -- sha256sum -- &`,
		Args:              thenCommand(nameAnd(0)),
		ValidArgsFunction: a.firstName(block.Mailbox),
		RunE: a.action(func(args []string) (err error) {
			if err := s.command.Prepare(args[1:]); err != nil {
				return err
			}
			m, err := mailbox.Create[message](args[0], mailbox.Unbounded, mailbox.Dir(a.dir), mailbox.Perm(perm))
			if err == nil {
				s.box, err = a.newBox(args[0], m)
			} else if errors.Is(err, fs.ErrExist) {
				s.box, err = a.openToReceive(s.command.Interrupted, args[0], opening{})
			}
			if err != nil {
				return a.orTopic(args[0], err)
			}
			defer s.Close()
			s.handle, s.remark = s.answer, remark
			return s.runCommands(a.dir)
		}),
	}
	s.addTo(cmd, "request")
	s.format.addTo(cmd, "add no newline to the request, and reply with bytes", "give CMD the request as JSON, and reply with the JSON value that it prints")
	s.timeout.addTo(cmd, "a call while idle")
	a.addPermIfNew(cmd, &perm)
	return cmd
}

type server struct{ runner }

// errorTail is how much of a failed command's standard error its caller gets.
const errorTail = 4 << 10

func (s *server) answer(serving context.Context, d *delivery) error {
	ctx, cancel := context.WithCancel(serving)
	defer cancel()
	defer context.AfterFunc(d.Context(), cancel)()
	stdout := child.Capped{Limit: s.maxSize() + len("\n")}
	if s.format.json {
		stdout.Limit = input.LongestJSON(s.maxSize())
	}
	stderr := child.Tail{Limit: errorTail}
	job := s.job(d.Value)
	job.Stdout, job.Stderr = &stdout, &stderr
	result, err := s.command.Run(ctx, job)
	switch s.remarkIfCutOff(d.Value, result); {
	case serving.Err() != nil && (err != nil || !result.Succeeded()):
		return context.Cause(serving) // Close returns a plain message, and fails a call
	case err == nil && result.Fault != nil:
		err = fmt.Errorf("the request %w", result.Fault)
	case err == nil && !result.Succeeded():
		err = errors.New(strings.TrimSuffix(fmt.Sprintf("%v: %s", result.Status, bytes.TrimSpace(stderr.Data)), ": "))
	}
	var reply message
	if err == nil {
		reply, err = s.reply(d.Value, stdout.Data)
	}
	if err != nil {
		remark("%s: %v", excerpt(d.Value), err)
		err = d.Fail(err)
	} else {
		err = d.Reply(reply)
	}
	if err != nil { // the caller has been told, and other calls may fare better
		remark("%v", err)
	}
	return nil
}

func (s *server) reply(request message, output []byte) (message, error) {
	switch {
	case s.format.json:
		reply, err := s.format.readOne(bytes.NewReader(output), s.maxSize())
		if err != nil {
			return nil, fmt.Errorf("the command's output: %w", err)
		}
		return reply, nil
	case s.format.raw || render.IsBytes(request) || !utf8.Valid(output):
		return appendMessage(nil, codec.Message{Form: codec.Bytes, Data: output}), nil
	}
	return appendMessage(nil, codec.Message{Form: codec.Text, Data: bytes.TrimSuffix(output, []byte("\n"))}), nil
}
