package journal

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[shared](t, 1168, layout.Fields{
		"pipeReady": {8, 8}, "tail": {128, 256}, "head": {384, 256}, "frames": {640, 4}, "ahead": {768, 16}, "spool": {896, 20},
		"disk": {1024, 88}, "incarnation": {1112, 8}, "restart": {1120, 40}, "restartSum": {1160, 4}, // blank in the first release
	})
	layout.Check[End](t, 256, layout.Fields{"Word": {0, 8}, "cursors": {128, 64}})
	layout.Check[storedCursor](t, 32, layout.Fields{"position": {0, 8}, "bytes": {8, 8}, "tally": {16, 8}, "segment": {24, 4}, "sum": {28, 4}})
	layout.Check[aheadState](t, 16, layout.Fields{"next": {0, 4}, "dirty": {4, 4}, "reads": {8, 4}})
	layout.Check[entry](t, 32, layout.Fields{
		"size": {0, 4}, "number": {4, 4}, "pid": {8, 4}, "form": {12, 1}, "flags": {13, 1}, "call": {16, 8}, "proof": {24, 4}, "sum": {28, 4},
		"link": {14, 2}, // blank in the first release
	})
	layout.Check[Span](t, 40, layout.Fields{
		"Number": {0, 8}, "position": {8, 8}, "segment": {16, 4}, "size": {20, 4},
		"bytes": {24, 8}, "buffer": {32, 2}, // blank in the first release
	})

	// Only a durable log has these.
	layout.Check[diskState](t, 88, layout.Fields{
		"synced": {0, 8}, "floor": {8, 8}, "syncer": {16, 8}, "sequence": {24, 8}, "failure": {32, 4}, "named": {36, 4}, "tail": {40, 40}, "tailSum": {80, 4},
	})
	layout.Check[Cursor](t, 40, layout.Fields{"Count": {0, 8}, "Position": {8, 8}, "Bytes": {16, 8}, "Tally": {24, 8}, "Segment": {32, 4}})
	layout.Check[checkpoint](t, 96, layout.Fields{"sequence": {0, 8}, "head": {8, 40}, "tail": {48, 40}, "sealed": {88, 4}, "sum": {92, 4}})
	layout.Check[checkpointSector](t, 512, layout.Fields{"checkpoint": {0, 96}})
}
