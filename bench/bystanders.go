package main

import (
	"fmt"
	"runtime"

	"github.com/pipepost/pipepost/mailbox"
)

// The crowds that do nothing, and should cost nothing. Each has Waiters members.
var (
	amongSenders = ours("Process.Receive", over(dialProcess))
	amongObjects = ours("TryOpen and Close", openAmongObjects)
)

// processConn passes messages by direct addressing.
type processConn struct {
	self  *mailbox.Process[[]byte]
	other string
	quiet []*mailbox.Process[[]byte]
}

// dialProcess has party 1 register the quiet senders too. Each sends once, to make its link.
func dialProcess(j job) (conn, error) {
	register := func(name string) (*mailbox.Process[[]byte], error) {
		return mailbox.Register[[]byte](name, j.Capacity, mailbox.SharedMemory())
	}
	self, err := register(inboxes[j.Party])
	c := &processConn{self: self, other: inboxes[1-j.Party]}
	for i := 0; i < j.Waiters && err == nil; i++ {
		if j.passive() {
			_, err = c.receive()
			continue
		}
		var p *mailbox.Process[[]byte]
		if p, err = register(fmt.Sprint("quiet-", i)); err == nil {
			c.quiet = append(c.quiet, p)
			err = p.Send(forever, c.other, nil)
		}
	}
	return c, err
}

func (c *processConn) send(msg []byte) error { return c.self.Send(forever, c.other, msg) }

func (c *processConn) receive() ([]byte, error) {
	msg, _, err := c.self.Receive(forever)
	return msg, err
}

// openAmongObjects has party 0 own the mailboxes. Party 1 opens and closes each
// in turn. Like a short-lived program, it holds no other handle.
func openAmongObjects(j job) (role, error) {
	name := func(i int) string { return fmt.Sprint("object-", i%j.Waiters) }
	if !j.passive() {
		opened := 0
		return func(o order, m *meter) error {
			return repeat(func() error { opened++; return closed(mailbox.TryOpen[[]byte](name(opened))) }, o, m)
		}, nil
	}
	owned := make([]*mailbox.Mailbox[[]byte], j.Waiters)
	for i := range owned {
		var err error
		if owned[i], err = mailbox.Create[[]byte](name(i), smallCapacity); err != nil {
			return nil, err
		}
	}
	return func(order, *meter) error { runtime.KeepAlive(owned); return nil }, nil
}
