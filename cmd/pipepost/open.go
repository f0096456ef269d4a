package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/mailbox"
)

type (
	message  = msgpack.RawMessage
	delivery = mailbox.Delivery[message]
)

// A box is an open mailbox of any values.
type box struct {
	*mailbox.Mailbox[message]
	name     string
	settings block.Settings
}

// An opening says how long a command waits for its mailbox, and then on it.
type opening struct {
	timeout
	untilMade bool
}

func (o *opening) addTo(cmd *cobra.Command, waitingFor string) {
	o.timeout.addTo(cmd, waitingFor)
	cmd.Flags().BoolVar(&o.untilMade, "wait", false, "wait for the mailbox to exist")
}

func (a *app) open(ctx context.Context, name string, o opening) (*box, error) {
	// Opening would make the directory, even a mistyped one.
	path, _ := names.Resolve(a.dir)
	_, err := os.Stat(path)
	var m *mailbox.Mailbox[message]
	if err == nil {
		m, err = mailbox.TryOpen[message](name, mailbox.Dir(a.dir))
	}
	if errors.Is(err, fs.ErrNotExist) && !o.untilMade {
		return nil, fmt.Errorf("there is no mailbox %q in %s; make it with \"%s\", or wait for it with --wait", name, path, a.advice("create", name))
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = o.wait(ctx, fmt.Sprintf("mailbox %q to exist", name), func(ctx context.Context) (err error) {
			m, err = mailbox.Open[message](ctx, name, mailbox.Dir(a.dir))
			return err
		})
	}
	if err != nil {
		return nil, a.orTopic(name, err)
	}
	return a.newBox(name, m)
}

func (a *app) newBox(name string, m *mailbox.Mailbox[message]) (*box, error) {
	o, err := inspect.Look(a.dir, name)
	if err != nil || o.Settings.Kind != block.Mailbox {
		_ = m.Close()
		return nil, fmt.Errorf("open %q: %w", name, mailbox.ErrGone)
	}
	return &box{m, name, o.Settings}, nil
}

// openToReceive is open for a mailbox that is persistent.
func (a *app) openToReceive(ctx context.Context, name string, o opening) (*box, error) {
	b, err := a.open(ctx, name, o)
	if err == nil && b.settings.Has(block.Owned) {
		_ = b.Close()
		return nil, fmt.Errorf("only the process that owns mailbox %q can receive from it; to share one, make it with %q or mailbox.Persistent", name, "pipepost create")
	}
	return b, err
}

func (b *box) maxSize() int { return int(b.settings.MaxSize) }

// accept takes the next message on loan. With noWait, an empty mailbox gives io.EOF.
func (b *box) accept(ctx context.Context, t timeout, noWait bool) (d *delivery, err error) {
	err = t.awaitMessage(ctx, b.name, noWait, func(ctx context.Context) error {
		d, err = b.Accept(ctx)
		return err
	}, func() error {
		d, err = b.TryAccept()
		return err
	})
	return d, err
}

// awaitMessage is waitOrTry for a message. With noWait, it gives io.EOF if there is none.
func (t timeout) awaitMessage(ctx context.Context, from string, noWait bool, do func(context.Context) error, try func() error) error {
	if noWait {
		t.limit = 0
	}
	err := t.waitOrTry(ctx, fmt.Sprintf("a message from %q", from), do, try)
	if noWait && errors.Is(err, errTimeout) {
		return io.EOF
	}
	return err
}

// giveBack returns a message without using up an attempt, since what went wrong was
// no fault of the message. It passes that error on.
func giveBack(d *delivery, why error) error {
	_ = d.Return() // if this fails, closing the mailbox still returns it
	return why
}

func (b *box) send(ctx context.Context, t timeout, m message) error {
	return t.waitOrTry(ctx, fmt.Sprintf("room in %q", b.name),
		func(ctx context.Context) error { return b.Send(ctx, m) }, func() error { return b.TrySend(m) })
}

// unreadable describes an error that used up one message and leaves the rest.
func unreadable(err error) (string, bool) {
	if bad, ok := errors.AsType[*mailbox.DecodeError](err); ok {
		return fmt.Sprintf("%v; it began %.256x", err, bad.Raw), true
	}
	return fmt.Sprint(err), errors.Is(err, mailbox.ErrCorrupt)
}

var plainWord = regexp.MustCompile(`^[\pL\pN_@%+=:,./-]+$`)

// advice returns a command on the named object that can be pasted into a shell.
func (a *app) advice(command, name string) string {
	quote := func(word string) string {
		if plainWord.MatchString(word) {
			return word
		}
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	if a.dir != "" {
		command += " --dir " + quote(a.dir)
	}
	return "pipepost " + command + " " + quote(name)
}
