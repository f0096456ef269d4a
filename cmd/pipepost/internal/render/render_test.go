package render

import (
	"encoding/json"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/codec"
)

func TestEveryValueHasJSON(t *testing.T) {
	p := Printer{Style: JSON, End: '\n'}
	for want, v := range map[string]any{
		`[null,true,-1,18446744073709551615,0.1,1e+21]`: []any{nil, true, int64(-1), uint64(math.MaxUint64), float32(0.1), 1e21},
		`["NaN","+Inf","-Inf"]`:                         []float64{math.NaN(), math.Inf(1), math.Inf(-1)},
		`"<é\"\\\n\u001b\u007f\u009b\u202e>"`:           "<é\"\\\n\x1b\x7f\u009b\u202e>",
		`["/w==","/w==",""]`:                            []any{[]byte{0xff}, "\xff", []byte{}},
		`{"7":{"true":1}}`:                              map[int]map[bool]int{7: {true: 1}},
		`{"kQE=":2}`:                                    map[[1]int]int{{1}: 2},
		`["2027-01-15T08:00:00.5Z",1]`:                  []any{time.Unix(1800000000, 5e8), 1},
		`[{"ext":5,"data":"AQ=="},1]`:                   []any{msgpack.RawMessage{0xd4, 5, 1}, 1},
	} {
		message, err := msgpack.Marshal(v)
		require.NoError(t, err)
		assert.Equal(t, want+"\n", string(p.Append(nil, message)))
	}
}

func TestEscape(t *testing.T) {
	assert.Equal(t, "é\t"+`\n\x1b\x00\xff\u0085\u202e`+"\ufffd", Escape("é\t\n\x1b\x00\xff\u0085\u202e\ufffd", "\t"))
	assert.Equal(t, `"\u009b"`+"\n", SafeJSON("\"\u009b\"\n"))
}

func TestTableGoesByWidth(t *testing.T) {
	assert.Equal(t, []string{"名前  a", `x\a   b`}, Table([][]string{{"名前", "a"}, {"x\a", "b"}}))
}

func FuzzValidMessagesPrintAsJSON(f *testing.F) {
	f.Add([]byte{0x82, 0x90, 0xc7, 0, 1, 0xca, 0x7f, 0x80, 0, 0, 0xd6, 0xff, 0, 0, 0, 1})
	f.Fuzz(func(t *testing.T, message []byte) {
		if codec.DecodeAny(message, new(msgpack.RawMessage)) == nil {
			p := Printer{Style: JSON, End: '\n'}
			text := p.Append(nil, message)
			assert.True(t, json.Valid(text), "%s", text)
		}
	})
}
