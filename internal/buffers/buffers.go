// Package buffers keeps the file in which messages that are sent by reference lie. A
// buffer is one run of adjacent memory, which a sender fills and receivers read.
//
// Invariants:
//   - The file begins with a table. One compare-and-swap gives the next row its size,
//     for good. A buffer lies right after the one before it, so every process finds
//     it in the same place, and there is no length or offset for a death to damage.
//   - A row's stamp names the handle that is filling the buffer, and then the message
//     that it holds. One compare-and-swap on the stamp claims it.
//   - Nobody frees a buffer. It is free when its filler has ended, or when its message
//     has been passed and is pinned by no reader. So a death leaks nothing.
//   - A buffer gains and loses its disk space only under a filler's stamp. One whose
//     filler has ended counts as having none.
package buffers

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/sys"
)

const (
	pageSize = 4096
	rowSize  = 16
	maxRows  = 1 << 16 // row 0 is the signature, and the last stays blank
	// mostOfASize is how many buffers of one size there can be. It bounds a search.
	mostOfASize = 2048
)

var signature = binary.LittleEndian.AppendUint32([]byte("pp-buffs"), 1)

type row struct {
	stamp atomic.Uint64
	pages atomic.Uint32
	pins  atomic.Uint32
}

// The kinds of stamp, in its low bits.
const (
	cold     = iota // free, with no disk space
	filling         // by the handle in the next bits, above which its claims are counted
	holding         // the message whose number is in the high bits
	unused          // free
	kindBits = 2
)

// An Index names a buffer. It is never 0.
type Index uint16

// Users say which buffers are still needed.
type Users interface {
	// Passed reports whether the message with this number can no longer be reached, other
	// than through the pins that this package counts.
	Passed(number uint64) bool
}

// Buffers is one handle's view of the file.
type Buffers struct {
	h      *object.Handle
	users  Users
	table  []byte
	claims atomic.Uint32

	mu     sync.Mutex
	known  []buffer // by index
	bySize map[uint32]*class
}

type buffer struct {
	offset, size int64
	mem          []byte // once mapped
	writable     bool   // it was secured for writing
}

type class struct {
	members []Index
	next    int // where the last search ended
}

// Format fills the empty file of an object that is being made.
func Format(h *object.Handle) error {
	return h.Buffers.Initialize(signature, pageSize)
}

// Open checks and maps the file's table.
func Open(h *object.Handle, users Users) (*Buffers, error) {
	found := make([]byte, len(signature))
	if h.Buffers.ReadAt(found, 0) != nil || !bytes.Equal(found, signature) {
		return nil, errs.Because(errs.Corrupt, "buffers file has the wrong magic number or version")
	}
	table, err := h.Buffers.Map(0, maxRows*rowSize, sys.ReadWrite)
	if err != nil {
		return nil, err
	}
	b := &Buffers{h: h, users: users, table: table, known: []buffer{{size: maxRows * rowSize}}, bySize: map[uint32]*class{}}
	if err := b.securePage(0); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Close unmaps the file.
func (b *Buffers) Close() {
	for _, known := range b.known {
		if known.mem != nil {
			sys.Unmap(known.mem)
		}
	}
	sys.Unmap(b.table)
}

func (b *Buffers) row(i Index) *row { return (*row)(unsafe.Pointer(&b.table[int(i)*rowSize])) }

// securePage gives space to the page of the table that begins with row i, if one does.
func (b *Buffers) securePage(i int) error {
	if at := i * rowSize; at%pageSize == 0 {
		return b.h.Buffers.Secure(b.table[at:at+pageSize], int64(at), sys.ReadWrite)
	}
	return nil
}

// learn takes in the rows that have been added since it last ran. The caller holds mu.
func (b *Buffers) learn() error {
	for i := len(b.known); i < maxRows-1; i++ {
		pages := b.row(Index(i)).pages.Load()
		if pages == 0 {
			break
		}
		if pages > sizeFor(codec.LargestMaxSize) {
			return errs.Because(errs.Corrupt, "buffers file claims a buffer of %d pages", pages)
		}
		if err := b.securePage(i + 1); err != nil {
			return err
		}
		last := b.known[i-1]
		b.known = append(b.known, buffer{offset: last.offset + last.size, size: int64(pages) * pageSize})
		b.class(pages).members = append(b.class(pages).members, Index(i))
	}
	return nil
}

func (b *Buffers) class(pages uint32) *class {
	if b.bySize[pages] == nil {
		b.bySize[pages] = &class{}
	}
	return b.bySize[pages]
}

// sizeFor rounds a size up to pages, and those by at most a quarter, so that messages
// of about one size share buffers.
func sizeFor(size int) uint32 {
	pages := uint32(max(size+pageSize-1, pageSize) / pageSize)
	step := uint32(1) << max(bits.Len32(pages)-3, 0)
	return (pages + step - 1) &^ (step - 1)
}

// Bytes returns the first size bytes of a buffer, which stay mapped until Close.
func (b *Buffers) Bytes(i Index, size int, access sys.Access) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if int(i) >= len(b.known) {
		if err := b.learn(); err != nil {
			return nil, err
		}
	}
	if i == 0 || int(i) >= len(b.known) || int64(size) > b.known[i].size {
		return nil, errs.Because(errs.Corrupt, "buffers file has no buffer %d of %d bytes", i, size)
	}
	k := &b.known[i]
	if k.mem == nil || access != sys.Read && !k.writable {
		if err := b.mapBuffer(k, access); err != nil {
			return nil, err
		}
	}
	return k.mem[:size:size], nil
}

func (b *Buffers) mapBuffer(k *buffer, access sys.Access) (err error) {
	mem := k.mem
	if mem == nil {
		if mem, err = b.h.Buffers.Map(k.offset, int(k.size), sys.ReadWrite); err != nil {
			return err
		}
	}
	if err = b.h.Buffers.Secure(mem, k.offset, access); err == nil {
		k.mem, k.writable = mem, access != sys.Read
	} else if k.mem == nil {
		sys.Unmap(mem)
	}
	return err
}
