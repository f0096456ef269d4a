package queue

import (
	"math/bits"
	"sync/atomic"
)

// An endWord is count << 16 | flags.
type endWord uint64

const (
	side    endWord = 1     // which cursor is current
	offered endWord = 2     // tail only: the other cursor holds a rendezvous
	sealed  endWord = 0x404 // tail only; in two bytes, so that one damaged byte shows

	countShift = 16
)

func (w endWord) count() uint64 { return uint64(w) >> countShift }

// advanced returns the word that commits n more messages.
func (w endWord) advanced(n uint64) endWord { return (w ^ side + endWord(n)<<countShift) &^ offered }

// A cursor is the rest of what one end knows.
type cursor struct {
	position uint64 // in the log
	bytes    uint64 // of all messages so far
	tally    uint64 // how many went by pipe (tail), or were dropped (head)
	segment  uint32
	sum      uint32
}

// mix is a quick hash that finds damage, not tampering.
func mix(a, b, c, d, e uint64) uint32 {
	sum := a*0x9e3779b97f4a7c15 + b*0xc2b2ae3d27d4eb4f + c*0x165667b19e3779f9 + d*0xd6e8feb86659fd93 + e*0xff51afd7ed558ccd + 1
	hi, lo := bits.Mul64(sum, 0xa0761d6478bd642f)
	return uint32((hi ^ lo) >> 16)
}

func (c *cursor) checksum(count uint64) uint32 {
	return mix(count, c.position, c.bytes, c.tally, uint64(c.segment))
}

type end struct {
	word    atomic.Uint64
	_       [120]byte
	cursors [2]cursor
	_       [64]byte
}

func (e *end) load() endWord { return endWord(e.word.Load()) }

func (e *end) swap(old, w endWord) bool { return e.word.CompareAndSwap(uint64(old), uint64(w)) }

// prepare fills the spare cursor, and returns the word that commits it.
func (e *end) prepare(w endWord, n, position uint64, segment uint32, bytes, tally uint64) endWord {
	next := w.advanced(n)
	c := &e.cursors[next&side]
	c.position, c.segment, c.bytes, c.tally = position, segment, bytes, tally
	c.sum = c.checksum(next.count())
	return next
}

// A snapshot is an end at one moment.
type snapshot struct {
	endWord
	cursor
}

// snapshot needs no guard, and never waits: the current cursor is not written
// until the word has changed.
func (e *end) snapshot() snapshot {
	for {
		w := e.load()
		if s := (snapshot{w, e.cursors[w&side]}); e.load() == w {
			return s
		}
	}
}

func (s snapshot) sound() bool {
	seal := s.endWord & sealed
	return (seal == 0 || seal == sealed) && s.sum == s.checksum(s.count())
}
