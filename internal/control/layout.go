// Package control is the one mechanism under mailboxes and locks: a small
// mapped block for each object, in which handles attach, wait in line, and
// recover from one another's deaths.
//
// Two rules make it safe to kill a process anywhere:
//   - Every change that others can see commits with one store.
//   - Whatever a handle holds is marked with its Ref. Freeing the handle's slot,
//     which anyone may do once its process is dead, makes every such mark stale
//     at once, and a stale mark counts as released.
package control

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"sync/atomic"
	"unsafe"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/sys"
)

// Version is the format of every file of an object.
const Version = 1

const (
	pageSize = 4096
	magic    = "pipepost"
)

// A Kind says what an object is. The numbers are stored.
type Kind uint32

// The kinds of object.
const (
	Mailbox Kind = iota + 1
	Process
	Listener
	Mutex
	RWMutex
	Semaphore
	Cond
	Monitor
	Barrier
	Event
)

var kindNames = [...]string{"", "mailbox", "process", "listener", "mutex", "rwmutex", "semaphore", "cond", "monitor", "barrier", "event"}

func (k Kind) String() string {
	if k == 0 || k > Event {
		return fmt.Sprintf("kind %d", uint32(k))
	}
	return kindNames[k]
}

// Flags are an object's yes-or-no settings.
type Flags uint32

// The flags. The numbers are stored.
const (
	Owned          Flags = 1 << iota // ends with its last owner
	HasData                          // has a data file
	HasPipe                          // has a pipe
	Overwrite                        // a full mailbox drops its oldest message
	LinksHavePipes                   // the mailboxes that lead to this process have pipes
)

// Settings are fixed when an object is made.
type Settings struct {
	Kind     Kind
	Flags    Flags
	Count    int64 // capacity, ceiling, parties or discipline, by kind
	MaxSize  int64
	MaxBytes int64
	Perm     fs.FileMode
	_        uint32
	Label    [names.MaxName]byte // the sender's name, in a link between processes
}

// Has reports whether a flag is set.
func (s *Settings) Has(f Flags) bool { return s.Flags&f != 0 }

// identity is the start of the control file, and never changes.
type identity struct {
	magic    [8]byte
	version  uint32
	sum      uint32 // of what follows
	id       uint64
	settings Settings
}

// Words that different processes write lie 128 bytes apart, since processors
// fetch cache lines in pairs.
type paddedWord struct {
	atomic.Uint64
	_ [120]byte
}

// header is the first page of the control file. The tables follow it.
type header struct {
	identity
	_        [512 - unsafe.Sizeof(identity{})]byte
	life     atomic.Uint64 // the count of changes of owner << 16 | goneMark
	lengths  [tableCount]atomic.Uint32
	_        [104]byte
	lines    [lineCount]line
	guards   [2]paddedWord
	state    paddedWord
	arrivals paddedWord
	_        [384]byte
	body     [bodySize]byte
}

const bodySize = 2048

var _ [pageSize]byte = [unsafe.Sizeof(header{})]byte{}

// Two bytes mark an object as gone, so that one damaged byte cannot.
const (
	goneMask    = 0xffff
	goneMark    = 0xdead
	ownerChange = goneMask + 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum continues a CRC-32C over p.
func Checksum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

func (i *identity) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(i)), unsafe.Sizeof(*i))
}

func (i *identity) checksum() uint32 { return Checksum(0, i.bytes()[unsafe.Offsetof(i.id):]) }

func readIdentity(fd sys.FD) (identity, error) {
	var i identity
	err := fd.ReadAt(i.bytes(), 0)
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errs.Because(errs.Corrupt, "control file is cut short")
	case err != nil:
	case string(i.magic[:]) != magic:
		err = errs.Because(errs.Corrupt, "control file has the wrong magic number")
	case i.version > Version:
		err = errs.Because(errs.Version, "object has format %d, and this program reads up to %d", i.version, Version)
	case i.version == 0 || i.sum != i.checksum():
		err = errs.Because(errs.Corrupt, "control file fails its checksum")
	}
	return i, err
}
