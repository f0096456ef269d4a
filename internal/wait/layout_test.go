package wait

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[shared](t, 1568, layout.Fields{"lines": {640, 512}, "guards": {1152, 256}, "census": {1536, 32}})
	layout.Check[census](t, 32, layout.Fields{
		"arrivals": {0, 8},
		"covered":  {8, 8}, "bounds": {16, 16}, // blank in the first release
	})
	layout.Check[line](t, 128, layout.Fields{
		"armed": {0, 8}, "oldest": {8, 8},
		"followers": {16, 4}, // blank in the first release
	})
	layout.Check[cell](t, 64, layout.Fields{
		"state": {0, 8}, "alarm": {8, 8}, "order": {16, 8}, "since": {24, 8}, "tag": {32, 8}, "rank": {40, 8}, "arrival": {48, 8}, "mark": {56, 8},
	})
}
