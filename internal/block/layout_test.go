package block

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[identity](t, 264, layout.Fields{"magic": {0, 8}, "version": {8, 4}, "sum": {12, 4}, "id": {16, 8}, "settings": {24, 240}})
	layout.Check[Settings](t, 240, layout.Fields{
		"Kind": {0, 4}, "Flags": {4, 4}, "Count": {8, 8}, "MaxSize": {16, 8}, "MaxBytes": {24, 8}, "Perm": {32, 4}, "Label": {40, 200},
		"Features": {36, 4}, // blank in the first release
	})
	layout.Check[header](t, 4096, layout.Fields{
		"identity": {0, 264}, "life": {512, 8}, "lengths": {520, 16}, "lines": {640, 512}, "guards": {1152, 256},
		"state": {1408, 128}, "arrivals": {1536, 512}, "body": {2048, 2048},
	})
	layout.Check[Word](t, 128, layout.Fields{"Uint64": {0, 8}})
	layout.Check[slot](t, 64, layout.Fields{
		"word": {0, 8}, "role": {8, 8}, "held": {16, 8}, "pid": {24, 8}, "process": {32, 8},
		"clocked": {40, 8}, "clock": {48, 8}, "note": {56, 8}, // blank in the first release
	})
	assert.Equal(t, []int{4096, 8192 + 64, 12288 + 63*64, 32768},
		[]int{cellOffset(slotTable, 0), cellOffset(WaiterTable, 1), cellOffset(LoanTable, 63), cellOffset(CallTable, 64)})
}
