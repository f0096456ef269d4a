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
	asleep, woken bool // guarded by the bell's mu
	stamps        []Stamp
	inline        [6]Stamp

	// Follows is set, before Sleep, if the sleeper cannot go on until another of
	// this process has stopped waiting, and has called Stir.
	Follows bool

	Number    uint32
	bell      *Bell
	watched   []*Contact
	wakeup    chan struct{}
	interrupt func()
}

type dormitory struct {
	mu       sync.Mutex
	slabs    []*[slabSize]Sleeper
	leaders  []int8 // for each slab, those asleep that do not follow
	stirred  atomic.Bool
	free     []*Sleeper
	sleeping int
	reader   *Sleeper
	rings    [1024]byte // the reader's
}

// NewSleeper returns a sleeper that depends on nothing yet. It needs a Release.
func (b *Bell) NewSleeper() *Sleeper {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.free) == 0 {
		slab := new([slabSize]Sleeper)
		for i := range slab {
			s := &slab[i]
			s.bell, s.Number = b, uint32(len(b.slabs)*slabSize+i)
			b.free = append(b.free, s)
		}
		b.slabs, b.leaders = append(b.slabs, slab), append(b.leaders, 0)
	}
	s := b.free[len(b.free)-1]
	b.free = b.free[:len(b.free)-1]
	if s.wakeup == nil {
		s.wakeup, s.interrupt, s.stamps = make(chan struct{}, 1), s.Wake, s.inline[:0]
	}
	s.woken, s.Follows = false, false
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
	s.bell.mu.Lock()
	defer s.bell.mu.Unlock()
	s.bell.free = append(s.bell.free, s)
}

// Depend ends the sleep once one of the words has changed.
func (s *Sleeper) Depend(stamps ...Stamp) { s.stamps = append(s.stamps, stamps...) }

// Watch ends the sleep when the peer dies, and reports false if it has.
func (s *Sleeper) Watch(id uint64) (alive bool, err error) {
	c, err := s.bell.Contact(id)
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
	b := s.bell
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.woken || Changed(s.stamps) {
		return
	}
	s.asleep = true
	s.countLeader(1)
	if b.sleeping++; b.sleeping == 1 {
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
	s.asleep = false
	s.countLeader(-1)
	if b.sleeping--; b.sleeping == 0 {
		patrolled(b, false)
	} else if b.reader == nil {
		b.appointReader()
	}
}

func (s *Sleeper) countLeader(change int8) {
	if !s.Follows {
		s.bell.leaders[s.Number/slabSize] += change
	}
}

// read reads the bell once, with mu released meanwhile.
func (s *Sleeper) read(ctx context.Context) {
	b := s.bell
	b.reader = s
	b.mu.Unlock()
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, s.interrupt)()
	}
	n, _ := b.file.Read(b.rings[:]) // no error is possible while both ends are ours
	b.mu.Lock()
	b.reader = nil
	for i := 0; i+ringSize <= n; i += ringSize {
		b.wakeLocked(binary.LittleEndian.Uint32(b.rings[i:]))
	}
	if n == len(b.rings) { // the bell may have been full
		b.patrolLocked(true)
	}
}

// appointReader prods a sleeper to read the bell. One that leaves instead
// appoints another.
func (b *Bell) appointReader() {
	for _, slab := range b.slabs {
		for i := range slab {
			if s := &slab[i]; s.asleep {
				s.prod()
				return
			}
		}
	}
}

func (s *Sleeper) prod() {
	select {
	case s.wakeup <- struct{}{}:
	default:
	}
}

// Wake ends the sleep, even one that has not begun.
func (s *Sleeper) Wake() { s.bell.wake(s.Number) }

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
	} else if s.asleep {
		s.prod()
	}
}

const noSleeper = 1 << SleeperBits
