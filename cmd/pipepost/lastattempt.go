package main

import (
	"hash/maphash"
	"sync"
)

// lastAttempts picks out the jobs that must run alone. A worker's death uses up an
// attempt of every message that it holds, whichever of them caused it. So a message that
// may have come back through a death has its last attempt with no other job beside it.
//
// A mailbox does not say why a message came back. A worker knows only of those that it
// requeued itself, and their last attempts need not run alone.
type lastAttempts struct {
	mu       sync.Mutex
	requeued map[uint64]int // how many messages with each hash
}

var messageSeed = maphash.MakeSeed()

// expect notes that this worker will requeue m for its last attempt.
func (l *lastAttempts) expect(m message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Those that other workers take would stay for ever. To forget one costs only speed.
	if l.requeued == nil || len(l.requeued) > 2*mostPutOff {
		l.requeued = map[uint64]int{}
	}
	l.requeued[maphash.Bytes(messageSeed, m)]++
}

// expected reports whether m was expected, which it then no longer is.
func (l *lastAttempts) expected(m message) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	key := maphash.Bytes(messageSeed, m)
	n := l.requeued[key]
	if n > 1 {
		l.requeued[key]--
	} else {
		delete(l.requeued, key)
	}
	return n > 0
}
