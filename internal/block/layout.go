// Package block is the storage under every object: a small mapped file with the
// object's settings, its tables, and a slot for each handle that is attached.
//
// Two rules make it safe to kill a process anywhere:
//   - Every change that others can see commits with one store.
//   - Whatever a handle holds is marked with its Ref. Freeing the handle's slot,
//     which anyone may do once its process is dead, makes every such mark stale
//     at once, and a stale mark counts as released.
package block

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

// Version is the newest format of a control file. An object that needs no Feature
// keeps format 1, so that programs built from the first release can share it.
const Version = 2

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
	Topic
)

var kindNames = [...]string{"", "mailbox", "process", "listener", "mutex", "rwmutex", "semaphore", "cond", "monitor", "barrier", "event", "topic"}

func (k Kind) String() string {
	if k == 0 || k > Topic {
		return fmt.Sprintf("kind %d", uint32(k))
	}
	return kindNames[k]
}

// IsLock reports whether the kind is one of package sync's.
func (k Kind) IsLock() bool { return k >= Mutex && k <= Event }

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

// Features are what a program must know of to use an object of format 2.
type Features uint32

// The features. The numbers are stored.
const (
	Durable Features = 1 << iota
	ByReference
	PriorityInheritance
	Subscribers
	knownFeatures = 1<<iota - 1
)

// Settings are fixed when an object is made.
type Settings struct {
	Kind     Kind
	Flags    Flags
	Count    int64 // capacity, ceiling, parties or discipline, by kind
	MaxSize  int64
	MaxBytes int64
	Perm     fs.FileMode
	Features Features
	Label    [names.MaxName]byte // the sender's name, in a link between processes
}

// Has reports whether a flag is set.
func (s *Settings) Has(f Flags) bool { return s.Flags&f != 0 }

// Uses reports whether the object needs a feature.
func (s *Settings) Uses(f Features) bool { return s.Features&f != 0 }

// identity is the start of the control file, and never changes.
type identity struct {
	magic    [8]byte
	version  uint32
	sum      uint32 // of what follows
	id       uint64
	settings Settings
}

// A Word has 128 bytes to itself, since processors fetch cache lines in pairs.
type Word struct {
	atomic.Uint64
	_ [120]byte
}

// header is the first page of the control file. The tables follow it.
type header struct {
	identity
	_        [512 - unsafe.Sizeof(identity{})]byte
	life     atomic.Uint64 // a Life
	lengths  [tableCount]atomic.Uint32
	_        [104]byte
	lines    [512]byte // laid out by package wait, and so is arrivals
	guards   [2]Word
	state    Word
	arrivals [512]byte
	body     [2048]byte // laid out by the kind
}

// A Life is the count of changes of owner << 16 | GoneMark.
type Life uint64

// Two bytes mark an object as gone, so that one damaged byte cannot.
const (
	GoneMark    Life = 0xdead
	OwnerChange Life = 1 << 16
)

// Gone reports whether the object was removed or has lost its last owner.
func (l Life) Gone() bool { return l%OwnerChange != 0 }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum continues a CRC-32C over p.
func Checksum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

func (i *identity) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(i)), unsafe.Sizeof(*i))
}

func (i *identity) checksum() uint32 { return Checksum(0, i.bytes()[unsafe.Offsetof(i.id):]) }

func formatOf(s Settings) uint32 {
	if s.Features == 0 {
		return 1
	}
	return Version
}

// ReadSettings checks a control file's settings and returns them, without mapping it.
func ReadSettings(fd sys.FD) (Settings, error) {
	i, err := readIdentity(fd)
	return i.settings, err
}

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
	case i.version == Version && (i.settings.Features == 0 || i.settings.Features&^knownFeatures != 0):
		err = errs.Because(errs.Version, "object has format %d, with features that this program lacks", i.version)
	case i.version != formatOf(i.settings) || i.sum != i.checksum():
		err = errs.Because(errs.Corrupt, "control file fails its checksum")
	}
	return i, err
}
