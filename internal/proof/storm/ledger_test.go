package storm

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
)

// crewMost is the most workers that a storm can have.
const crewMost = 8

// A ledger is a mapped file that outlives the workers, and uses nothing of the
// library's. A worker notes what it is about to do, and then what it did, so a
// kill leaves in doubt only the call in progress.
type ledger struct {
	seats [crewMost]seat
	// holdings has a byte for each seat: the units that it holds, and condemned.
	holdings atomic.Uint64
	// shared is what the storm's lock or event guards.
	shared atomic.Int64

	// What was acknowledged.
	messages, calls, holds, made, used atomic.Int64

	lastID atomic.Uint64
	fates  [1 << 24]fate // by id; the file is sparse
}

// A seat is the place of one worker, and of those who replace it.
type seat struct {
	life    atomic.Int64  // changes just before each kill
	rounds  atomic.Int64  // of work, that this life has completed
	atRisk  atomic.Int64  // how much a kill could now leave unaccounted for
	newest  atomic.Uint64 // the highest id from this seat that was received
	arrived atomic.Int64  // calls begun, at a barrier
	left    atomic.Int64  // and ended
}

// A fate is what became of one message.
type fate struct {
	from     atomic.Int32
	outcome  atomic.Int32
	consumed atomic.Int32
	attempt  atomic.Int32
	borrower atomic.Int64 // life*crewMost + seat, or 0, or settling
	rank     atomic.Int64 // in a topic's order, from 1
}

// The outcomes of a send. It is 0 while in doubt.
const (
	acknowledged = iota + 1
	refused
)

const settling = -1

func openLedger(dir string) (l *ledger, unmap func()) {
	f := proctest.Must(os.OpenFile(filepath.Join(dir, "ledger"), os.O_RDWR|os.O_CREATE, 0o600))
	defer f.Close()
	size := int(unsafe.Sizeof(*l))
	proctest.Check(f.Truncate(int64(size)))
	mem := proctest.Must(unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	proctest.Check(unix.Madvise(mem, unix.MADV_RANDOM))
	return (*ledger)(unsafe.Pointer(&mem[0])), func() { proctest.Check(unix.Munmap(mem)) }
}

// insist ends a worker that sees a guarantee broken, which fails the test.
func insist(holds bool, format string, args ...any) {
	if !holds {
		panic(fmt.Sprintf(format, args...))
	}
}

// condemned marks a seat whose worker may be dead, and so holds nothing for sure.
const condemned = 0x80

// hold changes what a seat holds, and returns what all live workers hold then.
func (l *ledger) hold(seat, units int) (total int) {
	for word := l.holdings.Add(uint64(units << (8 * seat))); word != 0; word >>= 8 {
		if word&condemned == 0 {
			total += int(byte(word))
		}
	}
	return total
}

// condemn comes just before a kill.
func (l *ledger) condemn(seat int) {
	l.seats[seat].life.Add(1)
	l.holdings.Or(condemned << (8 * seat))
}

// vacate comes after a kill, and returns what it left in doubt.
func (l *ledger) vacate(seat int) (atRisk int64) {
	s := &l.seats[seat]
	l.holdings.And(^(0xff << (8 * seat)))
	s.rounds.Store(0)
	s.left.Store(s.arrived.Load())
	return s.atRisk.Swap(0)
}

// marks are the newest ids that had been received from each seat at one moment.
type marks [crewMost]uint64

func (l *ledger) marks() (m marks) {
	for i := range m {
		m[i] = l.seats[i].newest.Load()
	}
	return m
}

// inOrder checks a message against the marks from before the call that took it.
func (l *ledger) inOrder(id uint64, before *marks) {
	from := l.fates[id].from.Load()
	insist(id > before[from], "message %d came after %d from the same sender", id, before[from])
	before[from] = id
	newest := &l.seats[from].newest
	for old := newest.Load(); old < id && !newest.CompareAndSwap(old, id); {
		old = newest.Load()
	}
}

func (l *ledger) consume(id uint64) {
	insist(l.fates[id].consumed.Add(1) == 1, "message %d was repeated", id)
}

// balance returns the messages that were acknowledged and never used, and those
// that were used though their send had failed.
func (l *ledger) balance() (lost, unwanted []uint64) {
	for id := range l.lastID.Load() + 1 {
		f := &l.fates[id]
		used := f.consumed.Load() > 0 || f.borrower.Load() == settling
		switch outcome := f.outcome.Load(); {
		case outcome == acknowledged && !used:
			lost = append(lost, id)
		case outcome == refused && (used || f.attempt.Load() > 0):
			unwanted = append(unwanted, id)
		}
	}
	return lost, unwanted
}
