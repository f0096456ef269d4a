package main

import (
	"cmp"
	"io"
	"time"

	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// What each kind of crowd waits for. The mailboxes use shared memory, which has
// the least cost of its own to hide a crowd's behind.
var (
	sendCrowd    = crowdOf("crowd in Send", openSendCrowd)
	receiveCrowd = crowdOf("crowd in Receive", openReceiveCrowd)
	lockCrowd    = crowdOf("crowd in Lock", openLockCrowd)
	callCrowd    = crowdOf("crowd in Call", openCallCrowd)
	loanCrowd    = crowdOf("crowd of returned loans", openLoanCrowd)
)

// The operations that are timed on an object after its crowd has left.
const (
	sendAndReceive = "Send and Receive"
	sendAndAccept  = "Send, Accept and Ack"
	readStats      = "Stats"
	lockAndUnlock  = "Lock and Unlock"
	openAndClose   = "open and close"
)

func operationsOf(c *contender) []string {
	if c == lockCrowd {
		return []string{lockAndUnlock, openAndClose}
	}
	return []string{sendAndReceive, sendAndAccept, readStats, openAndClose}
}

// numbers is a mailbox of the waiters' numbers.
type numbers struct{ *mailbox.Mailbox[uint64] }

// openNumbers gives the owner a crowd that has the operations of a mailbox.
func openNumbers(name string, capacity int, owner bool) (m numbers, c crowd, err error) {
	if !owner {
		m.Mailbox, err = mailbox.Open[uint64](forever, name)
		return m, c, err
	}
	m.Mailbox, err = mailbox.Create[uint64](name, capacity, mailbox.SharedMemory())
	c.operations = map[string]func() error{
		sendAndReceive: func() error {
			if err := m.Send(forever, 1); err != nil {
				return err
			}
			return m.receiveAll(1, 1)
		},
		sendAndAccept: func() error {
			if err := m.Send(forever, 1); err != nil {
				return err
			}
			return m.acceptAll(1, (*mailbox.Delivery[uint64]).Ack)
		},
		readStats:    func() error { _, err := m.Stats(); return err },
		openAndClose: func() error { return closed(mailbox.TryOpen[uint64](name)) },
	}
	return m, c, err
}

// closed closes a handle that has just been opened.
func closed(handle io.Closer, err error) error {
	if err != nil {
		return err
	}
	return handle.Close()
}

// sendAll sends the numbers from 1 to n.
func (m numbers) sendAll(n uint64) error {
	for i := range n {
		if err := m.Send(forever, i+1); err != nil {
			return err
		}
	}
	return nil
}

// receiveAll receives the numbers from first, which is 0 or 1, to n, in any order.
func (m numbers) receiveAll(first, n uint64) error {
	var sum uint64
	for range n + 1 - first {
		number, err := m.Receive(forever)
		if err != nil {
			return err
		}
		sum += number
	}
	return checkSum(sum, n)
}

func (m numbers) acceptAll(n uint64, use func(*mailbox.Delivery[uint64]) error) error {
	for range n {
		d, err := m.Accept(forever)
		if err == nil {
			err = use(d)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func openSendCrowd(j job, name string) (crowd, error) {
	m, c, err := openNumbers(name, 1, j.passive())
	c.hold = func() error { return m.Send(forever, 0) }
	c.release = func(n uint64) error { return m.receiveAll(0, n) }
	c.pass = inGoroutines(func(number uint64) (uint64, error) { return number, m.Send(forever, number) })
	return c, err
}

func openReceiveCrowd(j job, name string) (crowd, error) {
	m, c, err := openNumbers(name, 1, !j.passive())
	c.release = m.sendAll
	c.pass = inGoroutines(func(uint64) (uint64, error) { return m.Receive(forever) })
	return c, err
}

func openCallCrowd(j job, name string) (crowd, error) {
	m, c, err := openNumbers(name, mailbox.Unbounded, j.passive())
	c.release = func(n uint64) error {
		return m.acceptAll(n, func(d *mailbox.Delivery[uint64]) error { return d.Reply(d.Value) })
	}
	c.pass = inGoroutines(func(number uint64) (uint64, error) { return mailbox.Call[uint64](forever, m.Mailbox, number) })
	return c, err
}

// openLoanCrowd needs no host. It takes n loans, returns them, and receives them again.
func openLoanCrowd(j job, name string) (crowd, error) {
	m, c, err := openNumbers(name, mailbox.Unbounded, !j.passive())
	c.pass = func(n uint64, _ host) (time.Duration, error) {
		if err := m.sendAll(n); err != nil {
			return 0, err
		}
		loans, start := make([]*mailbox.Delivery[uint64], 0, n), now()
		if err := m.acceptAll(n, func(d *mailbox.Delivery[uint64]) error { loans = append(loans, d); return nil }); err != nil {
			return 0, err
		}
		for _, d := range loans {
			if err := d.Requeue(); err != nil {
				return 0, err
			}
		}
		err := m.receiveAll(1, n)
		return now() - start, err
	}
	return c, err
}

func openLockCrowd(j job, name string) (c crowd, err error) {
	m, err := sync.OpenMutex(name)
	c.hold = func() error { return m.Lock(forever) }
	c.release = func(uint64) error { return m.Unlock() }
	c.pass = func(n uint64, h host) (time.Duration, error) {
		var holders uint64 // not atomic: it comes out short if the lock lets two in
		return inGoroutines(func(uint64) (uint64, error) {
			if err := m.Lock(forever); err != nil {
				return 0, err
			}
			holders++
			number := holders
			return number, m.Unlock()
		})(n, h)
	}
	if j.passive() {
		c.operations = map[string]func() error{
			lockAndUnlock: func() error { return cmp.Or(m.Lock(forever), m.Unlock()) },
			openAndClose:  func() error { return closed(sync.OpenMutex(name)) },
		}
	}
	return c, err
}
