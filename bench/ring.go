package main

import (
	"cmp"
	"math/bits"
	"sync/atomic"
	"unsafe"
)

const cacheLine = 64

// A ring is the least that a queue in shared memory can do, and so the limit
// for ours. Each side claims a position with one compare-and-swap, and spins
// until the slot is ready. It never sleeps, and does not survive a death.
//
// The tail and the head each have two cache lines, since processors fetch lines
// in pairs. A slot is a word and then the message. The word counts the slot's
// writes and reads, so it is odd while the slot is full.
type ring struct {
	tail, head *atomic.Uint64
	slots      []byte
	slotSize   uint64
	capacity   uint64 // a power of two
}

func openRing(name string, w workload) (*ring, error) {
	slotSize := (8 + w.Size + cacheLine - 1) / cacheLine * cacheLine
	mem, err := mapFile(name, 4*cacheLine+w.Capacity*slotSize)
	if err != nil {
		return nil, err
	}
	return &ring{wordAt(mem), wordAt(mem[2*cacheLine:]), mem[4*cacheLine:], uint64(slotSize), uint64(w.Capacity)}, nil
}

func wordAt(mem []byte) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(&mem[0])) }

// claim moves the cursor past a slot that is empty (0) or full (1), and returns
// the slot, with the value that its word must take when the caller is done.
func (r *ring) claim(cursor *atomic.Uint64, full uint64) (slot []byte, done uint64) {
	for {
		at := cursor.Load()
		lap, index := at>>bits.TrailingZeros64(r.capacity), at&(r.capacity-1)
		slot = r.slots[index*r.slotSize:]
		if wordAt(slot).Load() == 2*lap+full && cursor.CompareAndSwap(at, at+1) {
			return slot, 2*lap + full + 1
		}
	}
}

type rings struct {
	in, out *ring
	landing []byte
}

func dialRings(j job) (conn, error) {
	in, inErr := openRing(inboxes[j.Party], j.workload)
	out, outErr := openRing(inboxes[1-j.Party], j.workload)
	return &rings{in, out, make([]byte, j.Size)}, cmp.Or(inErr, outErr)
}

func (r *rings) send(msg []byte) error {
	slot, done := r.out.claim(r.out.tail, 0)
	copy(slot[8:], msg)
	wordAt(slot).Store(done)
	return nil
}

func (r *rings) receive() ([]byte, error) {
	slot, done := r.in.claim(r.in.head, 1)
	copy(r.landing, slot[8:])
	wordAt(slot).Store(done)
	return r.landing, nil
}
