// The proposal of Example 2.23 of L'Ecuyer, Blanchet, Tuffin and Glynn (2007), for third-moment.pm.
// This is the one of its Table 1.
dtmc
const double eps;
const int first = 12;
module plant
  x : [0..2];
  y : [0..2];
  [] x=0 & y=0 -> pow(eps,first) : (y'=1) + 1-pow(eps,first) : (x'=1);
  [] x=0 & y=1 -> eps*eps : (x'=1) + 1-eps*eps : (y'=2);
  [] x=1 & y=0 -> eps*eps : (y'=1) + 1-eps*eps : (x'=2);
  [] x=1 & y=1 -> 0.25 : (x'=0) + 0.25 : (y'=0) + 0.25 : (x'=2) + 0.25 : (y'=2);
endmodule
