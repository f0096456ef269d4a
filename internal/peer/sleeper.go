package peer

import (
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"
)

// SleeperBits is the size of a sleeper's number.
const SleeperBits = 64 - IDBits

const (
	ringSize = 4  // a ring is a sleeper's number
	slabSize = 32 // sleepers lie side by side, which makes a patrol cheap
)

// A Stamp is a word and the value that it had when it was last looked at.
type Stamp struct {
	Word *atomic.Uint64
	Seen uint64
}

// Changed reports whether any of the words has another value now.
func Changed(stamps []Stamp) bool {
	for _, s := range stamps {
		if s.Word.Load() != s.Seen {
			return true
		}
	}
	return false
}

// A Sleeper is one goroutine's wait. One sleeper at a time reads the bell for
// all, since a goroutine kept for that would add a switch to every wake.
type Sleeper struct {
	woken  bool // guarded by the bell's mu, like the next
	place  int  // in the list of those asleep, plus 1; or 0
	stamps []Stamp
	inline [6]Stamp

	Number    uint32
	Bell      *Bell
	watched   []*Contact
	wakeup    chan struct{}
	interrupt func()
}

type sleepers struct {
	mu     sync.Mutex
	slabs  []*[slabSize]Sleeper // by number
	free   []*Sleeper
	asleep []*Sleeper
	reader *Sleeper

	rings   [1024]byte // the reader's, like the next
	backlog int        // bytes read since the bell was last seen empty
}

// NewSleeper returns a sleeper that depends on nothing yet. It needs a Release.
func (b *Bell) NewSleeper() *Sleeper {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.free) == 0 {
		slab := new([slabSize]Sleeper)
		for i := range slab {
			s := &slab[i]
			s.Bell, s.Number = b, uint32(len(b.slabs)*slabSize+i)
			b.free = append(b.free, s)
		}
		b.slabs = append(b.slabs, slab)
	}
	s := b.free[len(b.free)-1]
	b.free = b.free[:len(b.free)-1]
	if s.wakeup == nil {
		s.wakeup, s.interrupt, s.stamps = make(chan struct{}, 1), s.Wake, s.inline[:0]
	}
	s.woken = false
	return s
}

// Release gives the sleeper back. A late ring only wakes its next user early.
func (s *Sleeper) Release() {
	for _, c := range s.watched {
		c.watchers.Add(-1)
	}
	clear(s.watched)
	clear(s.stamps)
	s.watched, s.stamps = s.watched[:0], s.stamps[:0]
	s.Bell.mu.Lock()
	defer s.Bell.mu.Unlock()
	s.Bell.free = append(s.Bell.free, s)
}

// Depend ends the sleep once one of the words has changed.
func (s *Sleeper) Depend(stamps ...Stamp) { s.stamps = append(s.stamps, stamps...) }

// Watch ends the sleep when the peer dies, and reports false if it has.
func (s *Sleeper) Watch(id uint64) (alive bool, err error) {
	c, err := s.Bell.Contact(id)
	if c != nil && c != self {
		c.watchers.Add(1)
		s.watched = append(s.watched, c)
		s.Depend(Stamp{&c.lost, 0})
	}
	return c != nil, err
}

// Sleep returns when the sleeper is rung, a word or peer that it depends on
// changes, or ctx ends. It may also return for no reason.
func (s *Sleeper) Sleep(ctx context.Context) {
	b := s.Bell
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.woken || Changed(s.stamps) {
		return
	}
	b.asleep = append(b.asleep, s)
	if s.place = len(b.asleep); s.place == 1 {
		patrolled(b, true)
	}
	for !s.woken && ctx.Err() == nil {
		if b.reader == nil {
			s.read(ctx)
			continue
		}
		b.mu.Unlock()
		select {
		case <-s.wakeup:
		case <-ctx.Done():
		}
		b.mu.Lock()
	}
	last := b.asleep[len(b.asleep)-1]
	b.asleep[s.place-1], last.place = last, s.place
	b.asleep, s.place = b.asleep[:len(b.asleep)-1], 0
	if len(b.asleep) == 0 {
		patrolled(b, false)
	} else if b.reader == nil {
		b.asleep[len(b.asleep)-1].prod() // to read the bell; if it leaves instead, it prods another
	}
}

// read reads the bell once, with mu released meanwhile.
func (s *Sleeper) read(ctx context.Context) {
	b := s.Bell
	b.reader = s
	b.mu.Unlock()
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, s.interrupt)()
	}
	n := b.pipe.Read(b.rings[:])
	b.mu.Lock()
	b.reader = nil
	for i := 0; i+ringSize <= n; i += ringSize {
		b.wakeLocked(binary.LittleEndian.Uint32(b.rings[i:]))
	}
	if n < len(b.rings) {
		b.backlog = 0
	} else if b.backlog += n; 2*b.backlog >= b.fd.PipeSize() { // the bell may have been full, and lost a ring
		b.backlog = 0
		b.patrolLocked()
	}
}

func (s *Sleeper) prod() {
	select {
	case s.wakeup <- struct{}{}:
	default:
	}
}

// Wake ends the sleep, even one that has not begun.
func (s *Sleeper) Wake() { s.Bell.wake(s.Number) }

func (b *Bell) wake(number uint32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.wakeLocked(number)
}

func (b *Bell) wakeLocked(number uint32) {
	if number/slabSize >= uint32(len(b.slabs)) {
		return
	}
	s := &b.slabs[number/slabSize][number%slabSize]
	if s.woken {
		return
	}
	s.woken = true
	if s == b.reader {
		_ = ring(b.fd, noSleeper) // a bell too full for this wakes the reader anyway
	} else if s.place != 0 {
		s.prod()
	}
}

const noSleeper = 1 << SleeperBits
