package sync

import "github.com/pipepost/pipepost/internal/control"

// Object is any of this package's types.
type Object interface{ block() *control.Block }

func (o *object) block() *control.Block { return o.h.Block }

// BlockOf shows the tests who waits on an object, also one with no name. It is
// good until the handle is closed.
func BlockOf(o Object) *control.Block { return o.block() }
