package journal

import (
	"math/bits"
	"sync/atomic"
)

// A Word is the state of one end: count << 16 | flags.
type Word uint64

// The flags.
const (
	side    Word = 1     // which cursor is current
	Offered Word = 2     // tail only: the other cursor holds a rendezvous
	Sealed  Word = 0x404 // tail only; in two bytes, so that one damaged byte shows

	countShift = 16
)

// Count returns how many messages lie before the end.
func (w Word) Count() uint64 { return uint64(w) >> countShift }

// Advanced returns the word that commits n more messages.
func (w Word) Advanced(n uint64) Word { return (w ^ side + Word(n)<<countShift) &^ Offered }

// A Cursor is a place between two messages.
type Cursor struct {
	Count    uint64 // of the messages before it
	Position uint64 // in the log
	Bytes    uint64 // of those messages
	// Tally is how many went by pipe (tail), or were dropped (head). At the tail of a
	// durable log it is the last entry's checksum.
	Tally   uint64
	Segment uint32
	_       uint32
}

// storedCursor is a Cursor whose count is in its end's word.
type storedCursor struct {
	position, bytes, tally uint64
	segment, sum           uint32
}

// mix is a quick hash that finds damage, not tampering. It has no variables, so that its
// callers can be inlined.
func mix(a, b, c, d, e uint64) uint32 {
	a, b = bits.Mul64(a*0x9e3779b97f4a7c15+b*0xc2b2ae3d27d4eb4f+c*0x165667b19e3779f9+d*0xd6e8feb86659fd93+e*0xff51afd7ed558ccd+1, 0xa0761d6478bd642f)
	return uint32((a ^ b) >> 16)
}

func (c *Cursor) checksum() uint32 {
	return mix(c.Count, c.Position, c.Bytes, c.Tally, uint64(c.Segment))
}

func (s *storedCursor) set(count, position, bytes, tally uint64, segment uint32) {
	s.position, s.bytes, s.tally, s.segment, s.sum = position, bytes, tally, segment, mix(count, position, bytes, tally, uint64(segment))
}

func (s *storedCursor) load(count uint64, c *Cursor) {
	c.Count, c.Position, c.Bytes, c.Tally, c.Segment = count, s.position, s.bytes, s.tally, s.segment
}

// An End is the head or the tail of a log.
type End struct {
	Word    atomic.Uint64
	_       [120]byte
	cursors [2]storedCursor
	_       [64]byte
}

// Load returns the end's word.
func (e *End) Load() Word { return Word(e.Word.Load()) }

// Swap changes the word, unless it is no longer old.
func (e *End) Swap(old, w Word) bool { return e.Word.CompareAndSwap(uint64(old), uint64(w)) }

// Current sets c to the cursor that w selects. Only the end's mover may call it.
func (e *End) Current(w Word, c *Cursor) { e.cursors[w&side].load(w.Count(), c) }

// Snapshot is Load and Current for anyone. It never waits: the current cursor is not
// written until the word has changed.
func (e *End) Snapshot() (w Word, c Cursor) {
	for {
		w = e.Load()
		if e.Current(w, &c); e.Load() == w {
			return w, c
		}
	}
}

// prepare fills the spare cursor, and returns the word that commits it.
func (e *End) prepare(w Word, c *Cursor) Word {
	next := Word(c.Count<<countShift) | (w^side)&(side|Sealed)
	e.cursors[next&side].set(c.Count, c.Position, c.Bytes, c.Tally, c.Segment)
	return next
}

// set moves the end to any cursor, and keeps a seal.
func (e *End) set(c Cursor) {
	for w := e.Load(); !e.Swap(w, e.prepare(w, &c)); w = e.Load() {
	}
}

// check returns the end's cursor, and whether it is undamaged.
func (e *End) check() (c Cursor, sound bool) {
	for {
		w := e.Load()
		s := e.cursors[w&side]
		if s.load(w.Count(), &c); e.Load() == w {
			return c, (w&Sealed == 0 || w&Sealed == Sealed) && s.sum == c.checksum()
		}
	}
}
