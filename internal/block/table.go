package block

import (
	"sync/atomic"
	"unsafe"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
)

// The tables take the pages after the header in turn, so each can grow without
// moving and an idle object stays small.
const (
	slotTable = iota
	WaiterTable
	LoanTable
	CallTable
	tableCount
)

var tableNames = [tableCount]string{"handles", "waiters", "open loans", "open calls"}

// IndexBits is the size of a cell's index.
const IndexBits = 16

const (
	cellSize     = 64
	cellsPerPage = pageSize / cellSize
	maxCells     = 1 << IndexBits
)

func cellOffset(table, i int) int {
	return (1+i/cellsPerPage*tableCount+table)*pageSize + i%cellsPerPage*cellSize
}

// A Table is a growing array of cells in a block. T takes at most 64 bytes and
// holds no pointers, and its zero value is a free cell. The low bits of its first
// word are the Ref of its holder, if it has one.
type Table[T any] struct {
	block *Block
	index int
}

// TableOf returns one of the block's tables.
func TableOf[T any](b *Block, table int) Table[T] { return Table[T]{b, table} }

// Len returns how many cells there are, free ones included.
func (t Table[T]) Len() int { return int(min(t.block.header.lengths[t.index].Load(), maxCells)) }

// At returns cell i, which must be below Len.
func (t Table[T]) At(i int) *T { return (*T)(unsafe.Pointer(&t.block.mem[cellOffset(t.index, i)])) }

// Claim offers the cells to take, from the given index on, until it takes one.
// The table grows as needed.
func (t Table[T]) Claim(a *Attachment, from int, take func(i int, cell *T) bool) (int, error) {
	reaped := false
	for i := min(from, t.Len()); ; i++ {
		if i == t.Len() && i > 0 && i%cellsPerPage == 0 && !reaped {
			// What the dead hold may save a new page.
			if reaped = true; a.reap() {
				i = 0
			}
		}
		if i == t.Len() {
			if err := t.grow(i); err != nil {
				return 0, err
			}
		}
		if take(i, t.At(i)) {
			return i, nil
		}
	}
}

// A NextFit remembers where one handle last found a free cell, so that a claim costs
// the same however many cells are taken.
type NextFit struct {
	next   atomic.Int32
	held   atomic.Int32
	claims atomic.Int32 // since the search last began at the start
}

// Low is the number of cells that ClaimNext always tries first. A few users then
// keep to a few cache lines.
const Low = 16

// ClaimNext is Claim from where f left off. Each claim needs a call of f.Freed.
func (t Table[T]) ClaimNext(a *Attachment, f *NextFit, take func(i int, cell *T) bool) (i int, err error) {
	f.held.Add(1)
	length := t.Len()
	for i := range min(length, Low) {
		if take(i, t.At(i)) {
			return i, nil
		}
	}
	from := max(int(f.next.Load()), Low)
	// The search starts again only when enough claims have passed to pay for it.
	if claims := int(f.claims.Add(1)); from >= length && 4*claims >= length {
		from = Low
		f.claims.Store(0)
	}
	if i, err = t.Claim(a, from, take); err != nil {
		i, err = t.Claim(a, 0, take)
	}
	if f.next.Store(int32(i + 1)); err != nil {
		f.Freed()
	}
	return i, err
}

// Freed says that a cell from ClaimNext is no longer this handle's.
func (f *NextFit) Freed() {
	if f.held.Add(-1) == 0 && f.next.Load() != 0 {
		f.next.Store(0)
	}
}

// grow allocates before it counts, so a death in between wastes only a page.
func (t Table[T]) grow(length int) error {
	if length == maxCells {
		return errs.Because(errs.Quota, "an object has room for %d %s", maxCells, tableNames[t.index])
	}
	if length > 0 && length%cellsPerPage == 0 {
		if err := t.block.File.Allocate(int64(cellOffset(t.index, length)), pageSize); err != nil {
			return err
		}
		fault.Point("table.allocated")
	}
	t.block.header.lengths[t.index].CompareAndSwap(uint32(length), uint32(length+1))
	fault.Point("table.grown")
	return nil
}
