//go:build faults

package points

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// An exchange is a subject in which each actor takes its own name, and others
// send to it: as a process, or else by dialling its listener.
type exchange struct{ dialled bool }

func (e exchange) kit(dir, who string) kit {
	if e.dialled {
		return &listenerKit{dir: link.Dir(dir), name: who}
	}
	return &processKit{dir: mailbox.Dir(dir), name: who}
}

type processKit struct {
	dir  mailbox.Option
	name string
	p    *mailbox.Process[[]byte]
}

func (k *processKit) perform(ctx context.Context, r request) (res result, err error) {
	switch r.Verb {
	case "create":
		k.p, err = mailbox.Register[[]byte](k.name, mailbox.Unbounded, k.dir)
	case "send":
		if err = k.p.Send(ctx, r.Text, payloads(r)[0]); err == nil {
			res.N = 1
		}
	case "receive":
		if r.Text != "" {
			err = res.got(k.p.ReceiveFrom(ctx, r.Text))
			break
		}
		p, _, failure := k.p.Receive(ctx)
		err = res.got(p, failure)
	case "watch":
		err = k.p.Watch(ctx, r.Text)
	case "close":
		err = k.p.Close()
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

type listenerKit struct {
	dir  link.Option
	name string
	l    *link.Listener
}

func (k *listenerKit) perform(ctx context.Context, r request) (res result, err error) {
	switch r.Verb {
	case "create":
		k.l, err = link.Listen(k.name, k.dir)
	case "send":
		if err = k.send(ctx, r); err == nil {
			res.N = 1
		}
	case "receive":
		for err = io.EOF; errors.Is(err, io.EOF); { // a dialer may die before it sends
			err = res.got(k.receive(ctx))
		}
	case "close":
		err = k.l.Close()
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

func (k *listenerKit) send(ctx context.Context, r request) error {
	l, err := link.Dial(ctx, r.Text, k.dir)
	if err != nil {
		return err
	}
	defer l.Close()
	if err = l.Send(ctx, payloads(r)[0]); errors.Is(err, io.ErrClosedPipe) {
		return mailbox.ErrGone
	}
	return err
}

func (k *listenerKit) receive(ctx context.Context) (p []byte, err error) {
	l, err := k.l.Accept(ctx)
	if err != nil {
		return nil, err
	}
	defer l.Close()
	err = l.Receive(ctx, &p)
	return p, err
}

func (e exchange) model(s *stage) model { return &exchangeModel{exchange: e, ledger: newLedger(s)} }

type exchangeModel struct {
	indifferent
	exchange
	*ledger
}

func (m *exchangeModel) end(o *op) { m.record(o) }

func (m *exchangeModel) excuses(o *op) bool {
	// A listener closes its links before it gives up its name.
	leaving := m.dialled && o.request.Text == victim
	return o.gave(mailbox.ErrGone) && (leaving || m.hasEnded(o.request.Text))
}

// owed counts the messages that wait for an actor, from one other or from any.
func (m *exchangeModel) owed(to, from string) int {
	return len(slices.DeleteFunc(m.missing(), func(id int) bool {
		o := m.sender(id)
		return o.request.Text != to || from != "" && o.who != from
	}))
}

// met reports whether an actor has surely had to do with another.
func (m *exchangeModel) met(who, other string) bool {
	return !m.dialled && slices.ContainsFunc(m.ops, func(o *op) bool {
		return o.is("send") && o.ok() && (o.who == who && o.request.Text == other || o.who == other && o.request.Text == who)
	})
}

func (m *exchangeModel) unrest(sight) error {
	for _, o := range m.pending("send", "receive", "watch") {
		other := o.request.Text
		ended := other != "" && m.hasEnded(other)
		switch {
		case o.is("send") && ended && !m.met(o.who, other):
		case o.is("receive") && m.owed(o.who, other) == 0 && (!ended || !m.met(o.who, other)):
		case o.is("watch") && !ended:
		default:
			return fmt.Errorf("%v still waits", o)
		}
	}
	return nil
}

func (m *exchangeModel) probe() {
	m.prompt("P create")
	if !m.dialled && !m.hasEnded(victim) {
		m.prompt("P send V 47")
	}
	m.interrupt("P send V 47", "P cancel")
	m.interrupt("P receive", "P close")
	m.prompt("P close")
}

func (m *exchangeModel) finish() {
	for m.owed("A", "") > 0 {
		m.must("A receive")
	}
	m.check()
	m.closeAll()
	again := m.scene.subject.kit(m.dir, victim)
	for _, verb := range []string{"create", "close"} {
		_, err := again.perform(m.Context(), request{Verb: verb})
		require.NoError(m, err, "the victim's name is not free")
	}
}
