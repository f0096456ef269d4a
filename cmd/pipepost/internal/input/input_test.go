package input

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/codec"
)

type reader func(io.Reader, int, Emit) error

func lines(r io.Reader, limit int, emit Emit) error   { return Lines(r, '\n', limit, emit) }
func records(r io.Reader, limit int, emit Emit) error { return Lines(r, 0, limit, emit) }

// collect returns the messages as recv prints them.
func collect(read reader, r io.Reader, limit int) (got []string, err error) {
	var p render.Printer
	err = read(r, limit, func(m codec.Message) error {
		text := p.Append(nil, append(m.AppendHeader(nil), m.Data...))
		got = append(got, string(text[:len(text)-1]))
		return nil
	})
	return got, err
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

// savings returns the ways in which people save a text.
func savings(text string) (all []string) {
	for _, text := range []string{text, strings.TrimSuffix(text, "\n")} {
		for _, text := range []string{text, strings.ReplaceAll(text, "\n", "\r\n")} {
			marked := "\ufeff" + text
			all = append(all, text, marked, inUTF16(binary.LittleEndian, marked), inUTF16(binary.BigEndian, marked))
		}
	}
	return all
}

func TestEverySavingGivesTheSameMessages(t *testing.T) {
	for _, c := range []struct {
		read reader
		text string
		want []string
	}{
		{lines, "café 😀\n\n \ufffd\u0a0a \n", []string{"café 😀", "", " \ufffd\u0a0a "}},
		{lines, "", nil},
		{lines, "x\n", []string{"x"}},
		{records, "a\x00\x00b c\x00", []string{"a", "", "b c"}},
		{Text, "a\nb\n", []string{"a\nb"}},
		{JSON, "{\n \"z\": [1, {}, []],\n \"a\": \"\\ud83d\\ude00\\\\ud800\"\n}\n\n\"é\" null\n12\n", []string{`{"z":[1,{},[]],"a":"😀\\ud800"}`, "é", "null", "12"}},
		{JSON, "18446744073709551615 -9223372036854775808 9007199254740993.0 2.50 1e2\n", []string{"18446744073709551615", "-9223372036854775808", "9007199254740993", "2.5", "100"}},
	} {
		for _, saved := range savings(c.text) {
			for _, r := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
				got, err := collect(c.read, r, 100)
				require.NoError(t, err, "%q", saved)
				assert.Equal(t, c.want, got, "%q", saved)
			}
		}
	}
}

func TestBadInputNamesItsPlace(t *testing.T) {
	le := func(text string) string { return inUTF16(binary.LittleEndian, text) }
	for _, c := range []struct {
		read   reader
		text   string
		before int
		want   string
	}{
		{lines, "a\nb\xe9\nc\n", 1, "line 2: text is not valid Unicode"},
		{lines, "\xef\xbb", 0, "line 1: text is not valid Unicode"},
		{lines, le("\ufeffa\nb") + "\x00\xd8" + le("\nc"), 1, "line 2: text is not valid Unicode"},
		{lines, le("\ufeffa\nb") + "\x00\xd8", 1, "line 2: text is not valid Unicode"},
		{lines, le("\ufeffa\nb") + "c", 1, "line 2: text is not valid Unicode"},
		{lines, le("ab\n"), 0, "line 1: text looks like UTF-16"},
		{lines, "\xff\xfe\x00\x00a\x00\x00\x00", 0, "UTF-32"},
		{lines, "a\rb\r", 0, "CR alone"},
		{records, le("\ufeffa\x00") + "\x00\xd8" + le("\x00"), 1, "record 2: text is not valid Unicode"},
		{JSON, le("12\n"), 0, "line 1: text looks like UTF-16"},
		{JSON, le("{}\n"), 0, "line 1: text looks like UTF-16"},
		{JSON, `"C:\data"`, 0, `line 1: not valid JSON: \d is no escape`},
		{JSON, "1\n[\n\"\xff\"\n]\n2\n", 1, "line 3: text is not valid Unicode"},
		{JSON, "1\n\n\xff\n", 1, "line 3: text is not valid Unicode"},
		{JSON, `"\ud800x"`, 0, "line 1: text is not valid Unicode"},
		{JSON, "{}\n{\n\"a\": 1,\n}\n{}\n", 1, "line 4: not valid JSON"},
		{JSON, "{}\n\n[1,\n2", 1, "line 3: not valid JSON: the input ends"},
		{JSON, "[\u00a01]", 0, "U+00A0"},
		{JSON, "1\n2024-01-02\n", 1, "line 2: not valid JSON"},
		{JSON, "[\n18446744073709551616]", 0, "line 2: the number 18446744073709551616 does not fit"},
		{JSON, "1e999", 0, "does not fit"},
		{JSON, strings.Repeat("[", 201) + strings.Repeat("]", 201), 0, "200 levels"},
		{JSON, "1\n\"" + strings.Repeat("x", 2<<20), 1, "line 2: message too large"},
		{OneJSON, "1 2", 0, "more than one"},
	} {
		got, err := collect(c.read, strings.NewReader(c.text), 1000)
		assert.ErrorContains(t, err, c.want, "%.40q", c.text)
		assert.Len(t, got, c.before, "%.40q", c.text)
	}
}

func TestAMessageMayBeAsLongAsTheLimit(t *testing.T) {
	for _, limit := range []int{10, blockSize - 1, blockSize, 3 * blockSize} {
		for _, c := range []struct {
			read          reader
			before, after string
		}{{lines, "", "\r\n"}, {lines, "", ""}, {Text, "", "\n"}, {JSON, `"`, `"`}, {Raw, "", ""}} {
			text := strings.Repeat("x", limit)
			var size int
			require.NoError(t, c.read(strings.NewReader(c.before+text+c.after), limit, func(m codec.Message) error {
				size = bytes.Count(m.Data, []byte("x"))
				return nil
			}))
			assert.Equal(t, limit, size)
			_, err := collect(c.read, strings.NewReader(c.before+text+"x"+c.after), limit)
			assert.ErrorContains(t, err, "too large")
		}
	}
}

func TestRecordsMayBeAnyFileNames(t *testing.T) {
	for _, names := range [][]string{
		{"a", "caf\xe9", "-b\r\n c\r"},
		{"\xff\xfe"}, {"\xff\xfea"}, {"\xfe\xffab", "c"}, {"\xff\xfeabc", "de"},
		slices.Repeat([]string{"\xff\xfename"}, blockSize),
	} {
		got, err := collect(records, strings.NewReader(strings.Join(names, "\x00")+"\x00"), 100)
		require.NoError(t, err)
		assert.Equal(t, names, got)
	}
}

func TestJSONIsRefusedNearTheLimit(t *testing.T) {
	const limit = 2 << 20
	for _, c := range []struct {
		start, again string
		packed       int
	}{{`"`, "x", 1}, {`{"`, `\u0041`, 1}, {"[", "false, ", 1}, {"{", `"":[],`, 2}, {"1", "0", 1}} {
		fits := len(c.again) * limit / c.packed
		r := strings.NewReader(c.start + strings.Repeat(c.again, 2*limit/c.packed))
		_, err := collect(JSON, r, limit)
		assert.ErrorContains(t, err, "line 1: message too large", c.again)
		assert.Less(t, int(r.Size())-r.Len(), fits+2*blockSize, c.again)
	}
}

func TestAFailedReadSendsNoPartOfAMessage(t *testing.T) {
	broken := errors.New("broken")
	for _, read := range []reader{lines, JSON} {
		got, err := collect(read, io.MultiReader(strings.NewReader("1\n23"), iotest.ErrReader(broken)), 100)
		assert.ErrorIs(t, err, broken)
		assert.Equal(t, []string{"1"}, got)
	}
}

func FuzzJSONKeepsItsValue(f *testing.F) {
	f.Add(`{"a":[1,-2,3.5,"\u00e9\n",{"b":null}],"":[0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,true]}`)
	for _, text := range []string{`[1,]`, `[,1]`, `[1 2]`, `{"a"}`, `{1:2}`, `[1}`, `01`, `1.`, `+1`, `nul`, "\"\t\"", `"\u12"`, `"\u+123"`, ` "\/\b\f" `} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if text != "" && text[0] >= 0xef { // it may have a byte-order mark
			return
		}
		var want, got any
		err := OneJSON(strings.NewReader(text), 1<<20, func(m codec.Message) error {
			require.NoError(t, json.Unmarshal([]byte(text), &want))
			p := render.Printer{Style: render.JSON, End: '\n'}
			require.NoError(t, json.Unmarshal(p.Append(nil, m.Data), &got))
			assert.Equal(t, want, got)
			return nil
		})
		if err != nil && json.Valid([]byte(text)) {
			assert.Regexp(t, "not valid Unicode|does not fit|levels deep", err.Error())
		}
	})
}
