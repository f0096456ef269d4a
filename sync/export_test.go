package sync

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// Object is any of this package's types.
type Object interface{ handle() *object.Handle }

func (o *base) handle() *object.Handle { return o.h }

// BlockOf and LinesOf show the tests who waits on an object, also one with no name. They
// are good until the handle is closed.
func BlockOf(o Object) *block.Block { return o.handle().Block }
func LinesOf(o Object) *wait.Lines  { return o.handle().Lines }
