package buffers

import (
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Claim is one use of a buffer by a filler.
type Claim struct {
	Index Index // 0 if there are too many buffers of that size already
	Bytes []byte
	stamp uint64
}

// fillingStamp differs each time, so that a goroutine never takes another's claim for its own.
func (b *Buffers) fillingStamp() uint64 {
	return (uint64(b.claims.Add(1))<<block.RefBits|uint64(b.h.Ref))<<kindBits | filling
}

func (b *Buffers) isFree(i Index, stamp uint64) bool {
	switch stamp % (1 << kindBits) {
	case filling:
		return !b.h.RecentlyAlive(block.RefIn(stamp >> kindBits))
	case holding:
		// In this order, since a reader pins a message before it is passed.
		return b.users.Passed(stamp>>kindBits) && b.row(i).pins.Load() == 0
	}
	return true
}

func hasSpace(stamp uint64) bool { return stamp%(1<<kindBits) >= holding }

// Claim returns a buffer for this handle to fill. Abandon must follow.
func (b *Buffers) Claim(size int) (c Claim, err error) {
	c.stamp = b.fillingStamp()
	i, k, old, err := b.find(sizeFor(size), c.stamp)
	if i == 0 {
		return Claim{}, err
	}
	fault.Point("buffer.claimed")
	if c.Index = i; !hasSpace(old) {
		err = b.h.Buffers.Allocate(k.offset, k.size)
	}
	if err == nil {
		c.Bytes, err = b.Bytes(i, size, sys.ReadWrite)
	}
	if err != nil {
		b.cool(i, k)
		return Claim{}, err
	}
	return c, nil
}

// find stamps a free buffer, and returns the stamp that it had. It prefers one that has
// space, since a fresh page costs more than a copy does.
func (b *Buffers) find(pages uint32, stamp uint64) (Index, buffer, uint64, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for {
		if err := b.learn(); err != nil {
			return 0, buffer{}, 0, err
		}
		c := b.class(pages)
		for _, warm := range []bool{true, false} {
			for range c.members {
				c.next = (c.next + 1) % len(c.members)
				i := c.members[c.next]
				if old := b.row(i).stamp.Load(); hasSpace(old) == warm && b.isFree(i, old) && b.row(i).stamp.CompareAndSwap(old, stamp) {
					return i, b.known[i], old, nil
				}
			}
		}
		if len(c.members) >= mostOfASize || len(b.known) == maxRows-1 {
			return 0, buffer{}, 0, nil
		}
		if err := b.securePage(len(b.known) + 1); err != nil {
			return 0, buffer{}, 0, err
		}
		b.row(Index(len(b.known))).pages.CompareAndSwap(0, pages)
		fault.Point("buffer.added")
	}
}

// Assign gives a buffer that this handle has filled to the message with the given
// number, which is about to be committed. Only the one sender who may append calls it.
func (b *Buffers) Assign(i Index, number uint64) {
	b.row(i).stamp.Store(number<<kindBits | holding)
	fault.Point("buffer.assigned")
}

// Abandon frees a buffer that was claimed, unless it has been assigned since.
func (b *Buffers) Abandon(c Claim) { b.row(c.Index).stamp.CompareAndSwap(c.stamp, unused) }

// Retract frees the buffers that were assigned to messages from the given number on.
// Only the one sender who may append calls it.
func (b *Buffers) Retract(number uint64) {
	for i := range b.all {
		if stamp := b.row(i).stamp.Load(); stamp%(1<<kindBits) == holding && stamp>>kindBits >= number {
			b.row(i).stamp.CompareAndSwap(stamp, unused)
		}
	}
}

func (b *Buffers) all(yield func(Index, buffer) bool) {
	b.mu.Lock()
	_ = b.learn() // the rest are left as they are
	known := slices.Clone(b.known)
	b.mu.Unlock()
	for i := 1; i < len(known) && yield(Index(i), known[i]); i++ {
	}
}

// Trim gives back the space of the buffers that are free.
func (b *Buffers) Trim() {
	b.h.Bell.Refresh()
	for i, k := range b.all {
		if old := b.row(i).stamp.Load(); old != cold && b.isFree(i, old) && b.row(i).stamp.CompareAndSwap(old, b.fillingStamp()) {
			fault.Point("buffer.cooling")
			b.cool(i, k)
		}
	}
}

func (b *Buffers) cool(i Index, k buffer) {
	b.h.Buffers.Punch(k.offset, k.size)
	b.row(i).stamp.Store(cold)
}

// Pin changes the count of loans that keep a buffer from reuse. One receiver at a time
// may call it.
func (b *Buffers) Pin(i Index, delta int) {
	if _, err := b.Bytes(i, 0, sys.Read); err == nil { // damage shows when the message is read
		b.row(i).pins.Store(uint32(max(int(b.row(i).pins.Load())+delta, 0)))
	}
}

// SetPins replaces every such count.
func (b *Buffers) SetPins(pins map[Index]uint32) {
	for i := range b.all {
		b.row(i).pins.Store(pins[i])
	}
}
