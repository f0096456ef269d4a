package codec

// The first bytes of msgpack values. Package msgpcode has them only as variables, which
// the compiler cannot fold.
const (
	codeFixedArrayMask  byte = 0xf
	codeFixedMapMask    byte = 0xf
	codeFixedStrMask    byte = 0x1f
	codePosFixedNumHigh byte = 0x7f
	codeFixedMapLow     byte = 0x80
	codeFixedMapHigh    byte = 0x8f
	codeFixedArrayLow   byte = 0x90
	codeFixedArrayHigh  byte = 0x9f
	codeFixedStrLow     byte = 0xa0
	codeFixedStrHigh    byte = 0xbf
	codeNil             byte = 0xc0
	codeFalse           byte = 0xc2
	codeTrue            byte = 0xc3
	codeBin8            byte = 0xc4
	codeBin32           byte = 0xc6
	codeExt8            byte = 0xc7
	codeExt32           byte = 0xc9
	codeFloat           byte = 0xca
	codeDouble          byte = 0xcb
	codeUint8           byte = 0xcc
	codeUint16          byte = 0xcd
	codeUint32          byte = 0xce
	codeUint64          byte = 0xcf
	codeInt8            byte = 0xd0
	codeInt16           byte = 0xd1
	codeInt32           byte = 0xd2
	codeInt64           byte = 0xd3
	codeFixExt1         byte = 0xd4
	codeFixExt4         byte = 0xd6
	codeFixExt8         byte = 0xd7
	codeFixExt16        byte = 0xd8
	codeStr8            byte = 0xd9
	codeStr32           byte = 0xdb
	codeArray16         byte = 0xdc
	codeArray32         byte = 0xdd
	codeMap16           byte = 0xde
	codeNegFixedNumLow  byte = 0xe0
)
