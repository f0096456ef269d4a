package control

import (
	"unsafe"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
)

// The tables take the pages after the header in turn, so each can grow without
// moving and an idle object stays small.
const (
	slotTable = iota
	recordTable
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
// holds no pointers, and its zero value is a free cell.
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
func (t Table[T]) Claim(h *Handle, from int, take func(i int, cell *T) bool) (int, error) {
	reaped := false
	for i := min(from, t.Len()); ; i++ {
		if i == t.Len() && i > 0 && i%cellsPerPage == 0 && !reaped {
			// What the dead hold may save a new page.
			if reaped = true; h.reap() {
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

// grow allocates before it counts, so a death in between wastes only a page.
func (t Table[T]) grow(length int) error {
	if length == maxCells {
		return errs.Because(errs.Quota, "an object has room for %d %s", maxCells, tableNames[t.index])
	}
	if length > 0 && length%cellsPerPage == 0 {
		if err := t.block.file.Allocate(int64(cellOffset(t.index, length)), pageSize); err != nil {
			return err
		}
		fault.Point("table.allocated")
	}
	t.block.header.lengths[t.index].CompareAndSwap(uint32(length), uint32(length+1))
	fault.Point("table.grown")
	return nil
}
