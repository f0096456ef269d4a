package main

import (
	"github.com/pipepost/pipepost/mailbox"
)

// inboxes names the mailbox or queue from which each party receives.
var inboxes = [2]string{"requests", "replies"}

// mailboxes is one party's named mailboxes. In a stream it has only one.
type mailboxes[T any] struct {
	in, out *mailbox.Mailbox[T]
	landing T
}

func openMailboxes[T any](j job, opts []mailbox.Option) (m *mailboxes[T], err error) {
	m = new(mailboxes[T])
	self := min(j.Party, 1)
	if j.passive() || j.Kind == roundTrip {
		if m.in, err = mailbox.Create[T](inboxes[self], j.Capacity, opts...); err != nil {
			return nil, err
		}
	}
	if !j.passive() || j.Kind == roundTrip {
		m.out, err = mailbox.Open[T](forever, inboxes[1-self])
	}
	return m, err
}

type byteMailboxes struct{ *mailboxes[[]byte] }

func dialBytes(opts ...mailbox.Option) func(job) (conn, error) {
	return func(j job) (conn, error) {
		m, err := openMailboxes[[]byte](j, opts)
		return byteMailboxes{m}, err
	}
}

func (m byteMailboxes) send(msg []byte) error { return m.out.Send(forever, msg) }

func (m byteMailboxes) receive() ([]byte, error) {
	err := m.in.ReceiveInto(forever, &m.landing)
	return m.landing, err
}

type batchMailboxes struct{ byteMailboxes }

func dialBatches(j job) (conn, error) {
	m, err := openMailboxes[[]byte](j, nil)
	return batchMailboxes{byteMailboxes{m}}, err
}

func (m batchMailboxes) sendBatch(msgs [][]byte) error {
	_, err := m.out.SendBatch(forever, msgs)
	return err
}
