package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/mailbox"
)

const defaultTopicCapacity = 1024

// A topicError says that a name which was opened as a mailbox is a topic's. The commands that
// suit a topic go on from there.
type topicError struct {
	name     string
	settings block.Settings
}

func (e topicError) Error() string {
	return fmt.Sprintf("%q is a topic, and this needs a mailbox; send publishes to a topic, and recv subscribes to it", e.name)
}

// orTopic returns a topicError if that is the reason for err, and else err.
func (a *app) orTopic(name string, err error) error {
	if errors.Is(err, mailbox.ErrMismatch) {
		if o, _ := a.look(name); o.Settings.Kind == block.Topic {
			return topicError{name, o.Settings}
		}
	}
	return err
}

// A publisher is an open topic of any values.
type publisher struct {
	*mailbox.Topic[message]
	name    string
	timeout timeout
}

func (a *app) openTopic(name string, t timeout) (publisher, error) {
	p := publisher{name: name, timeout: t}
	err := t.wait(context.Background(), fmt.Sprintf("topic %q to exist", name), func(ctx context.Context) (err error) {
		p.Topic, err = mailbox.OpenTopic[message](ctx, name, mailbox.Dir(a.dir))
		return err
	})
	return p, err
}

func (p publisher) publishSome(batch []message) (n int, err error) {
	waitingFor := fmt.Sprintf("the slowest subscriber of %q", p.name)
	for ; n < len(batch); n++ {
		m := batch[n]
		err = p.timeout.waitOrTry(context.Background(), waitingFor,
			func(ctx context.Context) error { return p.Publish(ctx, m) }, func() error { return p.TryPublish(m) })
		if err != nil {
			break
		}
	}
	return n, err
}

// subscribing is what recv's flags say about a subscription.
type subscribing struct {
	lossy  bool
	replay int // or -1 if it was not asked for
}

func (s *subscribing) addTo(cmd *cobra.Command) {
	s.replay = -1
	addFlag(cmd, &s.replay, parseReplay, "replay", "", "", "on a topic, start with up to this `number` of the latest messages")
	cmd.Flags().BoolVar(&s.lossy, "lossy", false, "on a topic, miss old messages rather than hold publishers back")
}

func parseReplay(text string) (int, error) {
	if text == "0" {
		return 0, nil
	}
	n, err := parsePositive(text)
	if err != nil {
		err = errors.New("want a whole number from 0 up")
	}
	return n, err
}

func (s subscribing) options() (opts []mailbox.Option) {
	if s.lossy {
		opts = append(opts, mailbox.Lossy())
	}
	if s.replay >= 0 {
		opts = append(opts, mailbox.Replay(s.replay))
	}
	return opts
}

// subscribe is recv for a topic.
func (a *app) subscribe(ctx context.Context, name string, r *receiver, opts []mailbox.Option) error {
	var s *mailbox.Subscription[message]
	err := r.timeout.wait(ctx, fmt.Sprintf("a subscription to %q", name), func(ctx context.Context) (err error) {
		s, err = mailbox.Subscribe[message](ctx, name, append(opts, mailbox.Dir(a.dir))...)
		return err
	})
	if err != nil {
		return err
	}
	defer s.Close()
	err = r.repeat(func(most int) (int, error) { return r.printPublished(ctx, name, s, min(most, batchMessages)) })
	if s.Missed() > 0 {
		remark("missed %s", count(s.Missed(), "message"))
	}
	return err
}

// printPublished waits for one message, and prints it with those that are ready behind it.
func (r *receiver) printPublished(ctx context.Context, name string, s *mailbox.Subscription[message], most int) (n int, err error) {
	var m message
	try := func() (err error) {
		m, err = s.TryReceive()
		return err
	}
	err = r.timeout.awaitMessage(ctx, name, r.noWait, func(ctx context.Context) error { return s.ReceiveInto(ctx, &m) }, try)
	for r.text = r.text[:0]; err == nil; err = try() {
		if r.text, n = r.printer.Append(r.text, m), n+1; n == most || len(r.text) >= batchBytes {
			break
		}
	}
	if errors.Is(err, mailbox.ErrEmpty) {
		err = nil
	}
	if text := r.text; len(text) > 0 {
		err = cmp.Or(unlessStuck(ctx, func() error {
			_, err := os.Stdout.Write(text)
			return err
		}), err)
	}
	return n, err
}
