`timescale 1ns / 1ps
`default_nettype none

// Squares a value of less than 2^26 in magnitude, in three cycles.
//
// The value is too wide for one multiplier. It is split into high * 2^13 + low, so that each
// product fits one and has a cycle to itself, with no adder behind it.
module oac_square (
    input wire clk,

    input  wire signed [26:0] value,
    output reg         [51:0] squared
);

  reg signed [13:0] high;
  reg [12:0] low;
  reg signed [25:0] high_high;
  reg signed [26:0] high_low;
  reg [25:0] low_low;

  always @(posedge clk) begin
    {high, low} <= value;
    high_high   <= high * high;
    high_low    <= high * $signed({1'b0, low});
    low_low     <= low * low;
    squared     <= {high_high, low_low} + {{11{high_low[26]}}, high_low, 14'd0};
  end

endmodule

`default_nettype wire
