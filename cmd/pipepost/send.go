package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/input"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
)

func (a *app) send() *cobra.Command {
	var (
		o opening
		f format
	)
	cmd := &cobra.Command{
		Use:   "send NAME [MESSAGE...]",
		Short: "Send arguments, or lines of standard input",
		Long: `Send one string for each MESSAGE, or else for each line of standard input, as soon
as it is read. Input is UTF-8, or UTF-16 with a byte-order mark; lines end in LF or CRLF.
With -0 the parts need not be Unicode, so any file name arrives unchanged.
If NAME is a topic, the messages are published to its subscribers.`,
		Example: `  pipepost send jobs a.png b.png
  find . -name '*.png' -print0 | pipepost send jobs -0
  pipepost send jobs --json '{"file": "a.png", "width": 640}'
  pipepost send jobs --raw < a.png`,
		Args:              nameAnd(anyNumber),
		ValidArgsFunction: a.firstName(block.Mailbox, block.Topic),
		RunE: a.action(func(args []string) error {
			if f.null && len(args) > 1 {
				return usagef("-0 is for standard input, not for arguments")
			}
			s := &sender{in: os.Stdin}
			destination, err := a.connect(s, args[0], o)
			if err != nil {
				return err
			}
			defer destination.Close()
			if len(args) > 1 {
				err = s.sendArguments(f, args[1:])
			} else {
				err = s.sendInput(f)
			}
			if err != nil {
				return fmt.Errorf("%w (%s sent before it)", err, count(s.sent, "message"))
			}
			return nil
		}),
	}
	f.addTo(cmd, "send all of the input, or each argument, as one message of bytes", "send each JSON value as the matching msgpack value")
	f.addNull(cmd, "split the input at NUL, not at line ends")
	cmd.MarkFlagsMutuallyExclusive("json", "null")
	o.addTo(cmd, "room")
	return cmd
}

// A sender sends what it has gathered just before each read of its input. So no
// message waits for later input, and each read's worth goes in one batch.
type sender struct {
	in       io.Reader
	maxSize  int
	sendSome func(batch []message) (int, error)

	memory []byte // of the batch
	batch  []message
	sent   int
	failed error
}

// connect opens a mailbox or a topic for s to send to.
func (a *app) connect(s *sender, name string, o opening) (io.Closer, error) {
	b, err := a.open(context.Background(), name, o)
	if topic, ok := errors.AsType[topicError](err); ok {
		p, err := a.openTopic(name, o.timeout)
		s.maxSize, s.sendSome = int(topic.settings.MaxSize), p.publishSome
		return p, err
	} else if err != nil {
		return nil, err
	}
	s.maxSize, s.sendSome = b.maxSize(), func(batch []message) (int, error) { return b.sendSome(o.timeout, batch) }
	return b, nil
}

// sendArguments sends none of them if any is bad.
func (s *sender) sendArguments(f format, args []string) error {
	for i, arg := range args {
		m, err := f.argument(arg, s.maxSize)
		if err != nil {
			return fmt.Errorf("message %d: %w", i+1, err)
		}
		s.batch = append(s.batch, m)
	}
	return s.flush()
}

func (s *sender) sendInput(f format) error {
	lines := f == format{}
	err := f.readAll(s, s.maxSize, func(m codec.Message) error {
		if lines && s.sent+len(s.batch) == 0 {
			remarkOnOtherEnds(m.Data)
		}
		start := len(s.memory)
		s.memory = appendMessage(s.memory, m)
		s.batch = append(s.batch, s.memory[start:])
		return nil
	})
	if s.flush() != nil {
		return s.failed
	}
	if lines && (errors.Is(err, input.ErrUnmarked) || errors.Is(err, input.ErrNotUnicode)) {
		return fmt.Errorf("%w; for file names that end in NUL, use -0", err)
	}
	return err
}

// remarkOnOtherEnds warns of a first line that may be all of the input, divided in another way.
func remarkOnOtherEnds(line []byte) {
	if bytes.IndexByte(line, 0) >= 0 {
		remark("line 1 holds NUL, and is sent as one message; to split the input at NUL, use -0")
	} else if bytes.IndexByte(line, '\r') >= 0 {
		remark(`line 1 holds CR, and is sent as one message; to split the input at CR, convert it with tr '\r' '\n'`)
	}
}

func (s *sender) Read(p []byte) (int, error) {
	if err := s.flush(); err != nil {
		return 0, err
	}
	return s.in.Read(p)
}

func (s *sender) flush() error {
	for rest := s.batch; len(rest) > 0 && s.failed == nil; {
		var n int
		n, s.failed = s.sendSome(rest)
		s.sent, rest = s.sent+n, rest[n:]
	}
	s.memory, s.batch = s.memory[:0], s.batch[:0]
	return s.failed
}

func (b *box) sendSome(t timeout, batch []message) (n int, err error) {
	if t.limit == never {
		return b.SendBatch(context.Background(), batch)
	}
	// The limit is on the wait for one place, not for the whole batch.
	untilFull, cancel := timeoutOnceAsleep(context.Background(), 0)
	defer cancel()
	if n, err = b.SendBatch(untilFull, batch); !errors.Is(err, context.DeadlineExceeded) {
		return n, err
	}
	if err = b.send(context.Background(), t, batch[n]); err == nil {
		n++
	}
	return n, err
}
