package peer

import (
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/sys"
)

// idleContacts bounds the bells kept open that no sleeper is watching.
const idleContacts = 128

// A Contact is another peer's bell, held open.
type Contact struct {
	lost     atomic.Uint64 // set when the peer has died or the contact was dropped
	watchers atomic.Int32
	fd       sys.FD
}

// Current reports whether the peer was alive a few milliseconds ago. If not,
// ask for the contact again to learn whether it is dead.
func (c *Contact) Current() bool { return c.lost.Load() == 0 }

// self stands for this process, which it never sees die.
var self = &Contact{fd: sys.None}

type contactList struct {
	contactsMu sync.Mutex
	contacts   map[uint64]*Contact
	hangUps    *sys.HangUps
}

// Contact returns the contact for a peer, or nil if it is known to be dead.
func (b *Bell) Contact(id uint64) (*Contact, error) {
	b.contactsMu.Lock()
	defer b.contactsMu.Unlock()
	return b.contact(id)
}

// Alive asks the kernel whether a peer lives. When in doubt it says yes.
func (b *Bell) Alive(id uint64) bool {
	b.contactsMu.Lock()
	c, err := b.contact(id)
	alive := err != nil || c == self || c != nil && !b.hangUps.HungUp(c.fd)
	b.contactsMu.Unlock()
	if !alive {
		b.Refresh()
	}
	return alive
}

// Ring wakes a peer's sleeper, and reports false if the peer is dead.
func (b *Bell) Ring(id uint64, sleeper uint32) (alive bool) {
	if id == b.ID {
		b.wake(sleeper)
		return true
	}
	b.contactsMu.Lock()
	defer b.contactsMu.Unlock()
	c, err := b.contact(id)
	if c == nil {
		return err != nil
	}
	return !sys.NoReader(ring(c.fd, sleeper))
}

func ring(bell sys.FD, sleeper uint32) error {
	var message [ringSize]byte
	binary.LittleEndian.PutUint32(message[:], sleeper)
	_, err := bell.TryWrite(message[:])
	return err
}

func (b *Bell) contact(id uint64) (*Contact, error) {
	if id == b.ID {
		return self, nil
	}
	if c := b.contacts[id]; c != nil {
		return c, nil
	}
	if n := len(b.contacts); n > 0 && n%idleContacts == 0 {
		b.dropIdle()
	}
	c, err := b.openContact(id)
	if sys.OutOfDescriptors(err) {
		b.dropIdle()
		c, err = b.openContact(id)
	}
	if provesDeath(err) {
		return nil, nil
	}
	return c, err
}

func (b *Bell) openContact(id uint64) (*Contact, error) {
	if b.hangUps == nil {
		hangUps, err := sys.NewHangUps(b.Root.FD, binary.LittleEndian.AppendUint32(nil, noSleeper))
		if err != nil {
			return nil, err
		}
		b.hangUps, b.contacts = hangUps, map[uint64]*Contact{}
		go hangUps.Report(b.Refresh)
	}
	name := fileName(id)
	fd, err := b.Root.FD.Open(name, sys.Write)
	if err == nil {
		err = b.hangUps.Add(fd, name, id)
	}
	if err != nil {
		sys.Close(fd)
		return nil, err
	}
	b.contacts[id] = &Contact{fd: fd}
	return b.contacts[id], nil
}

// Refresh brings every contact up to date, on Linux with one system call, and
// wakes the sleepers that were watching a peer that has died.
func (b *Bell) Refresh() {
	watched := false
	b.contactsMu.Lock()
	if b.hangUps != nil {
		b.hangUps.Drain(func(id uint64) {
			if c := b.contacts[id]; c != nil {
				b.drop(id, c)
				watched = watched || c.watchers.Load() > 0
			}
		})
	}
	b.contactsMu.Unlock()
	if watched {
		b.Patrol()
	}
}

func (b *Bell) drop(id uint64, c *Contact) {
	c.lost.Store(1)
	b.hangUps.Drop(c.fd)
	delete(b.contacts, id)
}

func (b *Bell) dropIdle() {
	for id, c := range b.contacts {
		if c.watchers.Load() == 0 {
			b.drop(id, c)
		}
	}
}

func (b *Bell) closeContacts() {
	b.contactsMu.Lock()
	for id, c := range b.contacts {
		b.drop(id, c)
	}
	hangUps := b.hangUps
	b.hangUps = nil
	b.contactsMu.Unlock()
	if hangUps != nil {
		hangUps.Close()
	}
}
